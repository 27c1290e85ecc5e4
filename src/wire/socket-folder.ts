import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { socketPathProblem } from './addresses.js';

/** Room for our folder and for the name that go-plugin gives its socket. */
const LONGEST_SUFFIX = 'plugyard-XXXXXX/plugin18446744073709551615';

/** Makes a private folder in which a socket's path fits, however long TMPDIR is. */
export function createSocketFolder(parent = tmpdir()): Promise<string> {
  const fits = socketPathProblem(join(parent, LONGEST_SUFFIX)) === undefined;
  return mkdtemp(join(fits ? parent : '/tmp', 'plugyard-'));
}

export function removeSocketFolder(folder: string): Promise<void> {
  return rm(folder, { recursive: true, force: true });
}
