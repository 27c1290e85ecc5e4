import type { YAMLError } from 'yaml';
import { TOO_DEEP } from '../document.js';

// The library's messages can quote secrets from the file, so each error code gets our own message.
export const QUOTE_IT = 'put the value in quotes';
export const MESSAGES: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'a tab is used for indentation, which YAML forbids; indent with spaces',
  BAD_INDENT: 'the indentation is wrong, or a bracket is not closed; line it up with its siblings',
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts no known escape; use single quotes',
  BAD_SCALAR_START: `a value starts with a character that YAML reserves; ${QUOTE_IT}`,
  TAG_RESOLVE_FAILED: `a value that starts with "!" is read as a tag; ${QUOTE_IT}`,
  BLOCK_AS_IMPLICIT_KEY: `a value holds ": ", or the next line is indented too far; ${QUOTE_IT} or fix the indentation`,
  MULTILINE_IMPLICIT_KEY:
    'a line is not "key: value"; add the missing ": " with a plain space, or remove stray text such as a code fence',
  MISSING_CHAR: 'a quote, bracket, comma, dash or ": " is missing; add it',
  RESOURCE_EXHAUSTION: TOO_DEEP,
};
export const UNEXPECTED = `this is not valid YAML; check the indentation and brackets, and ${QUOTE_IT} if it has special characters`;
