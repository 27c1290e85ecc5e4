/**
 * Large buffers that are needed only until a message has been written or read. Allocating one for
 * each message makes V8 collect its whole heap every few hundred calls, which doubles their CPU.
 */

import type { MessagePort } from 'node:worker_threads';

const MIN_BYTES = 16 * 1024;
const MAX_SPARES = 8;

/** Held weakly, so that they last only until the next full collection. */
const spares: WeakRef<Loan>[] = [];
const loans = new WeakMap<ArrayBufferLike, Loan>();

class Loan {
  readonly buffer: Buffer;
  /** Made only when it is given back: a WeakRef keeps its target through every minor collection. */
  weakly: WeakRef<Loan> | undefined;
  isOut = true;

  constructor(buffer: Buffer) {
    this.buffer = buffer;
  }
}

/** A buffer of `length` bytes or up to twice that, with any content. It need not be given back. */
export function borrow(length: number): Buffer {
  if (length < MIN_BYTES) return Buffer.allocUnsafe(length);
  for (let i = spares.length - 1; i >= 0; i--) {
    const loan = spares[i]?.deref();
    if (!loan || loan.buffer.length < length || loan.buffer.length > 2 * length) continue;
    spares.splice(i, 1);
    loan.isOut = true;
    return loan.buffer;
  }
  const buffer = Buffer.allocUnsafe(length);
  // An application may have raised `Buffer.poolSize`, and that memory is shared.
  if (buffer.buffer.byteLength === length) loans.set(buffer.buffer, new Loan(buffer));
  return buffer;
}

/** Nothing reads the buffer of which `view` is a part any more. One not borrowed is left alone. */
export function giveBack(view: Uint8Array): void {
  const loan = view.buffer.byteLength < MIN_BYTES ? undefined : loans.get(view.buffer);
  if (!loan?.isOut) return;
  loan.isOut = false;
  if (spares.push((loan.weakly ??= new WeakRef(loan))) > MAX_SPARES) spares.shift();
}

let closedPort: MessagePort | undefined;

/**
 * Frees a large chunk from a pipe or a socket now, and leaves it empty. Node allocates one for
 * each read, and has no way to free it but to transfer it, here to a port that drops it.
 */
export function free({ buffer, length }: Buffer): void {
  if (length < MIN_BYTES || length !== buffer.byteLength) return;
  if (!closedPort) (closedPort = new MessageChannel().port1).close();
  closedPort.postMessage(undefined, [buffer as ArrayBuffer]);
}

/** A part of the buffer goes to a user, so `giveBack` must never take it. */
export function keepForGood(view: Uint8Array): void {
  loans.delete(view.buffer);
}
