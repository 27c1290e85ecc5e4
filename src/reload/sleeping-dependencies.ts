import { kindOf } from '../config/kinds/index.js';
import { calleesOf, type Step } from './plan-types.js';

/**
 * Warns of each dependency that sleeps. Only a call through the host wakes a plugin, so a dependant
 * that connects to the plugin directly may find no process.
 */
export function sleepingDependencies(steps: ReadonlyMap<string, Step>): string[] {
  const sleeps = (name: string) => {
    const config = steps.get(name)?.spec.config;
    if (!config || !kindOf(config).isProcess) return false;
    return config.start === 'on-demand' || config.idle_stop !== undefined;
  };
  return [...steps.values()].flatMap(({ name, spec: { run, config } }) =>
    config.depends_on
      .filter((other) => run && sleeps(other) && !calleesOf(config).includes(other))
      .map(
        (other) =>
          `${name} depends on "${other}", which sleeps until it is called; if ${name} needs it running, remove its start and idle_stop`,
      ),
  );
}
