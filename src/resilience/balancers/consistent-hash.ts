import { anyOf, best, type Candidate, type Strategy } from './strategy.js';

/**
 * Weighted rendezvous hashing: each member scores the key by its name and weight alone, and the
 * highest wins. So every process agrees, and a member that joins or leaves moves only its own
 * keys. Changing the hash would move every key of every user, so a test pins its results.
 */
export function consistentHash(): Strategy {
  const nameHashes: number[] = [];
  return <Member extends Candidate>(members: readonly Member[], key: string | undefined) => {
    const keyHash = key === undefined ? Math.random() * 2 ** 32 : hash(key);
    const winners = best(members, ({ index, name, weight }) => {
      const unit = (mix(keyHash ^ (nameHashes[index] ??= hash(name))) + 0.5) / 2 ** 32;
      return (weight || 1e-100) / -Math.log(unit);
    });
    return winners[0] ?? anyOf(members);
  };
}

/** FNV-1a over UTF-16 units, then mixed. */
function hash(text: string): number {
  let state = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) state = Math.imul(state ^ text.charCodeAt(i), 0x01000193);
  return mix(state);
}

/** MurmurHash3's finalizer: every bit of the input reaches every bit of the output. */
function mix(input: number): number {
  let bits = Math.imul(input ^ (input >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}
