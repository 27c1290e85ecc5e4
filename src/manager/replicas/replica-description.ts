import type { BreakerState } from '../../resilience/circuit-breaker.js';
import type { Health } from '../../resilience/health-monitor.js';

/** A snapshot of one replica. */
export interface ReplicaDescription {
  /** Its `address:port`, or its SRV record's `target:port`. */
  name: string;
  /** The `address:port` that its connections go to. */
  address: string;
  /** The result of its last health check. */
  health: Health;
  /** Each replica has a breaker of its own. */
  breaker: BreakerState;
  /** Whether it is passed over as an outlier. */
  ejected: boolean;
}
