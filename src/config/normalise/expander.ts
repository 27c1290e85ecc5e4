import type { Path } from '../document.js';
import { FileSecrets } from '../file-secrets.js';
import type { Findings } from '../findings.js';
import { ENCODE_PASSWORD, strayLogin } from '../url-passwords.js';
import {
  detached,
  type FileContent,
  joinPieces,
  MissingValue,
  type Piece,
  piecesOf,
  ValueProblem,
} from './variables.js';

/** Keys under which nobody else expands `$NAME`. In `args`, for one, a shell may. */
const NO_SHELL_KEYS = new Set<Path[number]>(['auth', 'handshake', 'env', 'endpoint', 'url']);
const BARE_VARIABLE = /(?:^|[\s=:/@])\$([A-Za-z_]\w*)(?=$|[/:@])/;

/** Expands the values of one document, and remembers what each plugin took from files or lacks. */
export class Expander {
  /** The secrets from files in the whole document. */
  readonly secrets = new FileSecrets();
  readonly #findings: Findings;
  readonly #contentOf: FileContent | undefined;
  /** Both maps are keyed by a plugin's index, or by `defaults` for the `default_*` sections. */
  readonly #fromFiles = new Map<Owner, Piece[][]>();
  readonly #missing = new Map<Owner, Path[]>();

  /** Without `contentOf`, `${file:PATH}` is refused. */
  constructor(findings: Findings, contentOf?: FileContent) {
    this.#findings = findings;
    this.#contentOf = contentOf;
  }

  /** Throws a `ValueProblem`. */
  expand(inFile: string, path: Path): string {
    const written = detached(inFile);
    if (written.includes('$')) this.#warnOfBareVariable(written, path);
    const text = written.includes('${') ? this.#expandReferences(written, path) : written;
    if (isUrlKey(path) && strayLogin(text) !== undefined) {
      const doubt = 'has an @ after its host, so it may name the wrong host';
      this.#findings.warn(path, `${doubt}; ${ENCODE_PASSWORD}, or write an @ in a path as %40`);
    }
    return text;
  }

  /** The plugin's own values and the defaults that hold a secret from a file, each in its pieces. */
  fromFilesInPlugin(at: Path): Piece[][] | undefined {
    const [own, defaults] = [this.#fromFiles.get(ownerOf(at)), this.#fromFiles.get('defaults')];
    return own && defaults ? [...own, ...defaults] : (own ?? defaults);
  }

  /** The keys of a plugin whose variable or file is not available. */
  missingInPlugin(at: Path): Path[] {
    return this.#missing.get(ownerOf(at)) ?? [];
  }

  #expandReferences(written: string, path: Path): string {
    let pieces: Piece[];
    try {
      pieces = piecesOf(written, this.#contentOf);
    } catch (error) {
      if (error instanceof MissingValue) append(this.#missing, ownerOf(path), path);
      throw error;
    }
    if (pieces.some(({ from }) => from === 'file')) {
      this.secrets.add(pieces);
      append(this.#fromFiles, ownerOf(path), pieces);
    }
    if (movesHost(pieces)) {
      const message = `a variable or file before the @ changes the URL's host; ${ENCODE_PASSWORD}`;
      if (isUrlKey(path)) throw new ValueProblem(message);
      // The plugin reads this URL, perhaps by other rules.
      this.#findings.warn(path, message);
    }
    return joinPieces(pieces);
  }

  #warnOfBareVariable(written: string, path: Path): void {
    if (!path.some((key) => NO_SHELL_KEYS.has(key)) && !isProxyKey(path)) return;
    const name = BARE_VARIABLE.exec(written)?.[1];
    if (name === undefined || (/[a-z]/.test(name) && !Object.hasOwn(process.env, name))) return;
    this.#findings.warn(path, 'has a $NAME, which is used as typed; for a variable, write ${NAME}');
  }
}

type Owner = Path[number] | undefined;

function ownerOf([section, index]: Path): Owner {
  if (section === 'plugins') return index;
  return String(section).startsWith('default_') ? 'defaults' : undefined;
}

/** Whether the host itself connects to the URL under this key. */
function isUrlKey(path: Path): boolean {
  if (isProxyKey(path)) return true;
  if (path.at(-1) !== 'endpoint' && path.at(-1) !== 'url') return false;
  return !/^(env|headers|labels|annotations)$/.test(String(path.at(-2)));
}

function isProxyKey(path: Path): boolean {
  if (path.at(-1) !== 'proxy') return false;
  return /^(default_|plugins\.\d+\.)?connection\.proxy$/.test(path.join('.'));
}

/** Whether a value that the config puts between `://` and `@` has a character that ends a host. */
function movesHost(pieces: Piece[]): boolean {
  const text = joinPieces(pieces);
  const outline = pieces
    .map((piece) => (piece.from === 'config' ? piece.text : 'x'.repeat(piece.text.length)))
    .join('');
  return [...outline.matchAll(/(?<=:\/\/)[^/?#\\\s]*@/g)].some(({ 0: login, index }) =>
    /[/?#\\]/.test(text.slice(index, index + login.length)),
  );
}

function append<Item>(lists: Map<Owner, Item[]>, owner: Owner, item: Item): void {
  const list = lists.get(owner);
  if (list) list.push(item);
  else lists.set(owner, [item]);
}
