/** The fix for a user name or password that ends a URL's host early. */
export const ENCODE_PASSWORD =
  'percent-encode the user name and password (/ is %2F, ? is %3F, # is %23, \\ is %5C)';

/**
 * The text that may be a user name and password with a raw `/`, `?`, `#` or `\`. URL parsers end
 * the host at that character, so `https://svc:12/ab@host` goes to `svc`, on port 12.
 */
export function strayLogin(text: string): string | undefined {
  const scheme = text.indexOf('://');
  if (scheme < 0 || !text.includes('@')) return undefined;
  const rest = text.slice(scheme + 3);
  const hostEnd = rest.search(/[/?#\\]/);
  // An @ that starts a path segment, or is in a query's value, is common in a sound URL.
  const parses = URL.canParse(`http://${rest}`);
  const query = parses ? rest.indexOf('?') : -1;
  const firstValue = query < 0 ? -1 : rest.indexOf('=', query);
  const at = rest.lastIndexOf('@', firstValue < 0 ? Infinity : firstValue);
  if (hostEnd < 0 || at < hostEnd || (parses && rest[at - 1] === '/')) return undefined;
  const authority = rest.slice(0, hostEnd).replace(/^\[[^\]]*\]/, '');
  return authority.includes(':') ? rest.slice(0, at) : undefined;
}
