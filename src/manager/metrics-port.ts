import type { Address, MetricsServer } from '../observability/metrics/metrics-server.js';
import { lazyModule } from '../wire/lazy-module.js';

const loadServer = lazyModule(() => import('../observability/metrics/metrics-server.js'));

/** The server for `metrics_port`. Its code and node:http load only once a config sets a port. */
export class MetricsPort {
  readonly #parts: ConstructorParameters<typeof MetricsServer>;
  #server: MetricsServer | undefined;

  constructor(...parts: ConstructorParameters<typeof MetricsServer>) {
    this.#parts = parts;
  }

  /** As `MetricsServer.moveTo`. Calls must not overlap. */
  async moveTo(address: Address | undefined): Promise<void> {
    if (address) this.#server ??= new (await loadServer()).MetricsServer(...this.#parts);
    await this.#server?.moveTo(address);
  }
}
