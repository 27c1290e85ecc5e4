// V8 inlines the functions that a hot function calls, up to 920 bytes of bytecode in all. On the path
// of a call, the first few steps use that up, and each small helper after them costs a real call.
// A step that is never inlined is compiled with a budget of its own, which its helpers fit into.
// That saves a seventh of an in-process call.

const TAG = '@notInlined';
const TAGGED_METHOD = new RegExp(`${TAG}\\s+\\*/\\s+#?\\w+\\([^{;]*\\{`, 'g');

/** V8 has no annotation for it, but inlines no function of over 460 bytes. This never runs, and has 500. */
const PADDING = `if (!this) this${'.x'.repeat(100)};`;

/** A rolldown plugin that pads each method whose doc comment ends in `@notInlined`. */
export const notInlined = {
  name: 'not-inlined',
  transform(code, id) {
    const tags = code.split(TAG).length - 1;
    if (tags === 0) return undefined;
    if (code.match(TAGGED_METHOD)?.length !== tags)
      throw new Error(`${id}: ${TAG} must end the comment of a method with plain parameters`);
    return code.replace(TAGGED_METHOD, (head) => head + PADDING);
  },
};
