import { callerFaults } from './callers.js';
import { dnsFaults } from './dns.js';
import { hostFaults } from './host.js';
import { lifetimeFaults } from './lifetime.js';
import { memberFaults } from './members.js';
import { operatorFaults } from './operator.js';
import { overloadFaults } from './overload.js';
import { processFaults } from './processes.js';
import { reloadFaults } from './reloads.js';
import { streamFaults } from './streams.js';
import { wireFaults } from './wire.js';

/** Every kind of fault, by name. `Schedule` says what a kind's members mean. */
export function faultsOf(soak) {
  const families = [
    callerFaults,
    dnsFaults,
    hostFaults,
    lifetimeFaults,
    memberFaults,
    operatorFaults,
    overloadFaults,
    processFaults,
    reloadFaults,
    streamFaults,
    wireFaults,
  ];
  return Object.assign({}, ...families.map((family) => family(soak)));
}
