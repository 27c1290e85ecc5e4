import type { Metadata } from '@grpc/grpc-js';

// gRPC metadata holds printable ASCII alone, so our trailers are percent-encoded.

export function encodeTrailer(metadata: Metadata, name: string, value: string | undefined): void {
  if (value === undefined) return;
  const escape = (text: string) => Buffer.from(text).toString('hex').replace(/../g, '%$&');
  metadata.set(name, value.slice(0, 512).replace(/[^\x21-\x24\x26-\x7e]+/g, escape));
}

export function decodeTrailer(metadata: Metadata, name: string): string | undefined {
  const value = metadata.get(name)[0]?.toString();
  try {
    return value && decodeURIComponent(value);
  } catch {
    return value;
  }
}

/** The metadata that gives the milliseconds for which a host waits for a stream's first item. */
export const FIRST_ITEM_METADATA = 'x-first-item-timeout-ms';

/** A status message travels in a header, and peers limit the size of headers. */
const MAX_DETAILS_LENGTH = 800;

/** A message that fits a status. It is cut at a space if it has one, since half of a secret cannot be redacted. */
export function statusDetails(message: string): string {
  const isLong = message.length > MAX_DETAILS_LENGTH;
  const space = isLong ? message.lastIndexOf(' ', MAX_DETAILS_LENGTH) : -1;
  // A round trip through UTF-8 replaces a cut surrogate pair, on which grpc-js would throw.
  return Buffer.from(message.slice(0, space > 0 ? space : MAX_DETAILS_LENGTH)).toString();
}
