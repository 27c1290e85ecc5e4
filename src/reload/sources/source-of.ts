import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SyntaxProblem } from '../../config/document.js';
import { documentOfObject, readDocument } from '../../config/read/read.js';
import { maskUrl } from '../../config/secrets.js';
import { isRecord } from '../../core/records.js';
import type { Log } from '../../observability/logs/log.js';
import { lazyModule } from '../../wire/lazy-module.js';
import { SETTLE_MS, signatureOf } from '../file-signatures.js';
import { parseGitUrl } from './git-url.js';
import type { ConfigSource, Source } from './source.js';

const loadGit = lazyModule(() => import('./git.js'));

const READ_TRIES = 5;

/** The source for a path, a URL or a config object. Rejects with a `ConfigError` for other input. */
export async function sourceOf(input: ConfigSource, log: Log): Promise<Source> {
  if (isRecord(input) && !(input instanceof URL)) {
    return readingFiles({ read: () => documentOfObject(input) });
  }
  const text = input instanceof URL ? input.href : input;
  const unusable = (label: string) =>
    new SyntaxProblem(
      'this is no source; give a path, a file: or git+ URL, or a config object',
    ).toConfigError(label);
  if (typeof text !== 'string') throw unusable('config');
  if (/^git\+/i.test(text)) {
    const source = new (await loadGit()).GitSource(text, log);
    // Whoever can push to the repository could otherwise send this machine's files anywhere.
    return parseGitUrl(text).mayReadFiles ? readingFiles(source) : source;
  }
  if (/^file:\/\/(localhost)?\//i.test(text)) return readingFiles(fileSource(fileURLToPath(text)));
  if (/^[a-z][\w+.-]*:\/\//i.test(text)) throw unusable(maskUrl(text));
  return readingFiles(fileSource(resolve(text)));
}

/** The same source, with `${file:PATH}` allowed in its documents. */
function readingFiles(source: Source): Source {
  return {
    read: async (options) => ({ ...(await source.read(options)), mayReadFiles: true }),
    ...(source.accepted && { accepted: source.accepted.bind(source) }),
    ...(source.polling && { polling: source.polling }),
  };
}

function fileSource(path: string): Source {
  return {
    async read({ signatures, watching, known }) {
      // Read again if the file changed during the read, since the text may be incomplete.
      for (let tries = 1; ; tries++) {
        const before = await signatures.note('config', path, watching ? SETTLE_MS : undefined);
        const reading = readDocument(path, known);
        await reading.catch(() => undefined);
        if (tries === READ_TRIES || before === (await signatureOf(path))) return reading;
      }
    },
  };
}
