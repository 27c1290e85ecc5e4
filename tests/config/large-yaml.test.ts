import { join } from 'node:path';
import fc from 'fast-check';
import { build } from 'rolldown';
import { expect, test } from 'vitest';
import { parseYaml } from '../../src/config/read/yaml.js';
import { FULL, sized } from '../support/size.js';
import { run, tempDir, write } from '../support/system.js';

const SAMPLE = `# A bit of everything.
base: &base
  a: 007
  b: "two\\tlines, and long"
  c:

  d: !!str 4 # note
  ? e
  : 5
plugins:
  - name: one
    <<: *base
    args: [a, 'b', &c c, { k: v }, k: v, *c, [1, 2, 3, 4], ]
  # between
  -
  - &two
    text: |
      block
    env: { A: 1, B, C: ~, D: *c, # why
      E: "5", F: [] }
  - - 1
    - 2
    - 3
    - 4
    - 5
  - *two
      # indented
  - last
set: !!set { a, b, c, d, e }
flush:
- 1
- 2
- 3
- 4
end: true
`;
const SLIPS = [
  '',
  ' ',
  '\n',
  '\t',
  ...':,[]{}"#-?'.split(''),
  ': ',
  '- ',
  '!x ',
  '*z ',
  '&c ',
  '\n---\n',
  '\na: 1\n',
];

/** Every value with its line, or the error with its line. */
async function outcome(text, lexemesATurn) {
  try {
    const { value, lines } = await parseYaml(text, lexemesATurn);
    return JSON.stringify(value, function (key, item) {
      const line = lines.get(this, Array.isArray(this) ? Number(key) : key);
      return line === undefined ? item : [line, item];
    });
  } catch ({ message, line, key }) {
    return { message, line, key };
  }
}

test('values, lines and errors are the same however often finished items are taken', async () => {
  expect(await outcome(SAMPLE, 1)).toContain('"end":[35,');
  const keyless = 'a: 1\n: 2\nb: 3\nc: 4\nd: 5\n';
  expect(await outcome(keyless, 1)).toEqual(await outcome(keyless, Infinity));
  const slip = fc.tuple(fc.nat(SAMPLE.length), fc.nat(2), fc.constantFrom(...SLIPS));
  const head = fc.constantFrom('', '---\n', '%TAG ! tag:yaml.org,2002:\n---\n');
  await fc.assert(
    fc.asyncProperty(
      head,
      fc.array(slip, { maxLength: 3 }),
      fc.integer({ min: 1, max: 30 }),
      async (start, slips, turn) => {
        const text =
          start +
          slips.reduce(
            (now, [at, cut, added]) => now.slice(0, at) + added + now.slice(at + cut),
            SAMPLE,
          );
        expect(await outcome(text, turn)).toEqual(await outcome(text, Infinity));
      },
    ),
    { seed: 1, numRuns: sized(30, 300) },
  );
});

// A twentieth of the largest config, under a twentieth of a 512 MB heap.
test.runIf(FULL)(
  '500 KB of YAML is read, and then refused when broken, under a 26 MB heap',
  async () => {
    const labels = Array.from({ length: 48 }, (_, index) => `      key${index}: value${index}\n`);
    const plugins = Array.from(
      { length: 500 },
      (_, index) => `  - name: p${index}\n    labels:\n${labels.join('')}`,
    );
    const text = `plugins:\n${plugins.join('')}`;
    const paths = [text, text.replaceAll('key7: ', 'key7: a: ')].map((content) =>
      write(join(tempDir(), 'p.yaml'), content),
    );
    // The reader alone, as plain JavaScript: a TypeScript loader would not fit in that heap.
    const reader = join(tempDir(), 'read.mjs');
    await build({
      input: 'src/config/read/read.ts',
      platform: 'node',
      resolve: { mainFields: ['module', 'main'] },
      output: { file: reader, codeSplitting: false },
    });
    const program = `
    import { readDocument } from '${reader}';
    const held = [];
    for (const path of ${JSON.stringify(paths)}) held.push(await readDocument(path).catch((error) => error));
    console.log(held.map(({ value, problems }) => value?.plugins.length ?? problems[0].line).join());`;
    const flags = ['--max-old-space-size=26', '--input-type=module', '-e', program];
    expect(await run(process.execPath, flags)).toMatchObject({ code: 0, stdout: '500,11\n' });
  },
);
