import type { StoredVersion } from '../config/origin.js';
import { type Claim, Claims } from './claims.js';
import { untilUnlocked } from './lock.js';

/** Keeps a version from being removed. */
export interface Lease {
  /** False if the system allowed no claim. The version runs all the same. */
  readonly protects: boolean;
  /** Resolves once the socket is gone, if this was its last user. It may be called again, and never rejects. */
  release(): Promise<void>;
}

/** By version id. All the users of a version in this process share one socket. */
const shared = new Map<string, { users: number; claim: Promise<Claim | undefined> }>();

/**
 * Never rejects. A removal that began earlier has ended when this resolves, so a version that exists
 * then stays until the lease is released.
 */
export async function takeLease(stored: StoredVersion): Promise<Lease> {
  const key = `${stored.id}:${stored.store}`;
  const entry = shared.get(key) ?? { users: 0, claim: claimVersion(stored) };
  shared.set(key, entry);
  entry.users++;
  const claim = await entry.claim;
  let released = false;
  return {
    protects: claim !== undefined,
    async release() {
      if (released) return;
      released = true;
      if (--entry.users > 0) return;
      shared.delete(key);
      await claim?.release();
    },
  };
}

/** Whether a host on this machine runs the version, or is about to. */
export async function isLeased(stored: StoredVersion): Promise<boolean> {
  const claims = new Claims(stored.store);
  const subject = subjectOf(stored);
  return (await claims.isClaimed(subject)) || claims.hasClaimWithoutFile(subject);
}

async function claimVersion(stored: StoredVersion): Promise<Claim | undefined> {
  const claims = new Claims(stored.store);
  const subject = subjectOf(stored);
  // A service that is killed again and again must not fill the folder.
  await claims.sweep(subject).catch(() => undefined);
  const claim = await claims
    .take(subject)
    .catch(() => (process.platform === 'linux' ? claims.takeWithoutFile(subject) : undefined))
    .catch(() => undefined);
  await untilUnlocked(stored.store).catch(() => undefined);
  return claim;
}

function subjectOf({ id }: StoredVersion): string {
  return `run-${id}`;
}
