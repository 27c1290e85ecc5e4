import { Ajv, type AnySchema, str, type ValidateFunction } from 'ajv';
import { Ajv2019 } from 'ajv/dist/2019.js';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { isRecord, type UnknownRecord } from '../../../core/records.js';
import { suggestion } from '../../suggestion.js';
import { addFormats, EXTRA_FORMATS } from './formats.js';
import { compilePattern } from './pattern.js';
import { subschemasOf } from './subschemas.js';

const SINCE_2019 = [
  'unevaluatedProperties',
  'unevaluatedItems',
  'dependentRequired',
  'dependentSchemas',
  'minContains',
  'maxContains',
];
/** Keywords that ajv lacks and that check nothing. Beside `discriminator`, `oneOf` does the work. */
const ANNOTATION = /^(x-.*|example|discriminator|\$anchor)$/;
/** Keywords such as `not` are so short that ordinary words would pass for misspellings of them. */
const MIN_MISSPELT_LENGTH = 4;

export interface Compiled {
  validate: ValidateFunction;
  /** What the schema asks for that is not checked. */
  warnings: string[];
}

/** Compiles the first schema, which may refer to the others by `$id`. Changes them as it goes. */
export function compile(documents: unknown[]): Compiled {
  const [root, ...others] = documents;
  if (isRecord(root) && root.$async) throw new Error('$async is not supported; remove it');
  const schemas = documents.flatMap(subschemasOf);
  const Dialect = dialectOf(documents, schemas);
  // Each schema gets its own ajv, which never frees a schema and refuses a repeated $id.
  const ajv = new Dialect({
    validateSchema: false,
    logger: false,
    allowUnionTypes: true,
    allowMatchingProperties: true,
    code: {
      regExp: Object.assign((source: string) => compilePattern(source), { code: 'compilePattern' }),
    },
  });
  addFormats(ajv);
  ajv.removeKeyword('multipleOf').addKeyword({
    keyword: 'multipleOf',
    type: 'number',
    schemaType: 'number',
    errors: false,
    error: { message: ({ schemaCode }) => str`must be multiple of ${schemaCode}` },
    validate: isMultiple,
  });
  const warnings = new Set<string>();
  const keywords = Object.keys(ajv.RULES.all).filter((name) => name.length >= MIN_MISSPELT_LENGTH);
  // An unused definition is never compiled, so nothing in it may fail the load.
  const misspelt = new Map<string, string>();
  for (const schema of schemas) {
    if (Dialect === Ajv2020) renameTuple(schema);
    const unchecked = dropUncheckedFormat(schema, ajv);
    if (unchecked)
      warnings.add(
        `the format "${unchecked}" is unknown, and is not checked; add a pattern beside it`,
      );
    for (const name of Object.keys(schema)) {
      if (ajv.RULES.keywords[name] === true || misspelt.has(name)) continue;
      const isAnnotation = ANNOTATION.test(name);
      const meant = isAnnotation ? undefined : suggestion(name, keywords);
      if (meant && Math.abs(meant.length - name.length) <= 2) misspelt.set(name, meant);
      else ajv.RULES.keywords[name] = true;
      if (!isAnnotation)
        warnings.add(
          `the keyword "${name}" is unknown, and is not checked; if it is only a note, name it "x-${name}"`,
        );
    }
  }
  // A $ref can also lead into a place that holds no schemas by the standard, such as an x- keyword.
  for (const name of [
    'example',
    ...(JSON.stringify(documents).match(/(?<=")x-[\w-]+(?=":)/g) ?? []),
  ])
    ajv.RULES.keywords[name] = true;
  try {
    for (const other of others) ajv.addSchema(other as AnySchema);
    return { validate: ajv.compile(root as UnknownRecord), warnings: [...warnings] };
  } catch (error) {
    // A misspelt keyword stays an error: `requird` would make a check that cannot fail.
    const meant = misspelt.get(/unknown keyword: "(.*)"/.exec(String(error))?.[1] ?? '');
    if (meant && error instanceof Error) error.message += `; did you mean "${meant}"?`;
    throw error;
  }
}

/** pydantic and TypeBox write no `$schema`, so the keywords in use have a say too. */
function dialectOf(documents: unknown[], schemas: UnknownRecord[]): typeof Ajv {
  const declares = (draft: string) =>
    documents.some((document) => isRecord(document) && String(document.$schema).includes(draft));
  const uses = (keyword: string) => schemas.some((schema) => keyword in schema);
  if (declares('2020-12') || uses('prefixItems') || uses('$dynamicRef')) return Ajv2020;
  return declares('2019-09') || SINCE_2019.some(uses) ? Ajv2019 : Ajv;
}

/** Gives a tuple of an earlier draft the keywords of 2020-12. */
function renameTuple(schema: UnknownRecord): void {
  if (!Array.isArray(schema.items) || 'prefixItems' in schema) return;
  schema.prefixItems = schema.items;
  schema.items = schema.additionalItems;
  delete schema.additionalItems;
}

/** Removes a format that is not to be checked. Gives the format's name unless a pattern checks the same. */
function dropUncheckedFormat(schema: UnknownRecord, ajv: Ajv): string | undefined {
  const { format } = schema;
  if (typeof format !== 'string') return undefined;
  // zod writes the exact rule of each format of its own as a pattern.
  const hasPattern = 'pattern' in schema;
  const isKnown = Object.hasOwn(ajv.formats, format);
  if (isKnown && !(hasPattern && Object.hasOwn(EXTRA_FORMATS, format))) return undefined;
  delete schema.format;
  return hasPattern ? undefined : format;
}

/** Allows for the rounding of binary fractions, in which 19.99 / 0.01 is 1998.9999999999998. */
function isMultiple(step: number, value: number): boolean {
  const quotient = value / step;
  const rounding = Number.isInteger(step) ? 0 : 2 * Number.EPSILON * Math.abs(quotient);
  return Math.abs(quotient - Math.round(quotient)) <= rounding;
}
