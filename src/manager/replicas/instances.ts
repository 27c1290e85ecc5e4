import { usesKey } from '../../config/kinds/used-keys.js';
import { ErrorCode } from '../../core/error-code.js';
import { PluginError } from '../../core/errors.js';
import { messageOf } from '../../core/fault.js';
import type { PluginSpec } from '../../reload/plan-types.js';
import { openBuiltIn } from '../../transports/built-in.js';
import type { OpenTransport } from '../../transports/transport.js';
import { lazyModule } from '../../wire/lazy-module.js';
import { Instance } from '../routes/instance.js';
import type { ReplicatedPlugin } from './contracts.js';
import type { ReplicatedInstance } from './replicated-instance.js';

// Makes and tells apart instances with and without replicas, whose code loads at its first use.

const loadReplicas = lazyModule(() => import('./replicated-instance.js'));

/** Rejects with a `PluginError`. A test's override stands for the whole plugin, so it gets no replicas. */
export async function instanceFor(
  route: ReplicatedPlugin,
  spec: PluginSpec,
  open: OpenTransport,
): Promise<Instance> {
  const { name, config } = spec;
  if (config.replicas === undefined || !usesKey(config, 'replicas') || open !== openBuiltIn)
    return new Instance(route, spec);
  const replicas = await loadReplicas().catch((cause: unknown) => {
    const message = `${name}: cannot start: ${messageOf(cause)}`;
    const details = { plugin: name, failureClass: 'not_sent', cause } as const;
    throw new PluginError(ErrorCode.ConnectionFailed, message, details);
  });
  return new replicas.ReplicatedInstance(route, spec);
}

export function isReplicated(instance: Instance | undefined): instance is ReplicatedInstance {
  return instance !== undefined && 'parts' in instance;
}

/** An instance and those of its replicas: all that a drain must wait for. */
export function partsOf(whole: Instance): Instance[] {
  return isReplicated(whole) ? [whole, ...whole.parts] : [whole];
}
