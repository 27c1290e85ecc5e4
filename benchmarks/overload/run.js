// The overload case alone. docs/benchmarking.md lists the flags. Exits with 1 if a target is missed.
import { parseArgs } from 'node:util';
import { measureOverload } from './measure.js';
import { FLAGS, optionsOf } from './options.js';

const { text, missed } = await measureOverload(optionsOf(parseArgs({ options: FLAGS }).values));
console.log(text);
process.exitCode = missed > 0 ? 1 : 0;
