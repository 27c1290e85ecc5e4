import { MSGPACK, type OwnInfo } from '../../core/methods/method-info.js';

/** How many lists, objects and maps may stand inside each other. */
export const MAX_DEPTH = 256;

/** MessagePack's extension types, as docs/wire-formats.md describes them. */
export const Ext = { Map: 1, BigInt: 2, Utf16: 3, Timestamp: 0xff } as const;

/**
 * The least that a list or an object counts towards the size limit, and the least that bytes and
 * extensions do. A byte or two on the wire could otherwise claim hundreds in memory.
 */
export const CONTAINER_WEIGHT = 3;
export const OBJECT_WEIGHT = 16;

/** Whether a plugin has said, in its info, that it reads and writes MessagePack. */
export function offersMsgpack(info: OwnInfo | undefined): boolean {
  return info?.encodings?.includes(MSGPACK) === true;
}

/** Values as MessagePack. The functions throw; faults.ts turns that into a coded error. */
export interface Codec {
  /** The result is the caller's to keep: later calls never write to it. */
  pack(value: unknown, maxBytes: number): Buffer;
  /** Like `pack`, and faster for a caller that ends with `giveBack` of spare-buffers.ts. */
  packBorrowed(value: unknown, maxBytes: number): Buffer;
  /** Buffers in the result may share memory with `bytes`, which must not be written to again. */
  unpack(bytes: Uint8Array, maxBytes: number): unknown;
}
