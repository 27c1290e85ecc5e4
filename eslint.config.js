import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** A folder under src/ may import only from the folders before it. */
const layers = [
  'core',
  'wire',
  'config',
  'resilience',
  'observability',
  'security',
  'transports',
  'discovery',
  'reload',
  'manager',
  'sdk',
  'cli',
];

/** Folders that are held to less than that. */
const allowedOnly = {
  transports: ['core', 'wire', 'config', 'observability'],
  sdk: ['core', 'wire'],
};

function importDirection(layer, index) {
  const allowed = allowedOnly[layer] ?? layers.slice(0, index);
  const forbidden = layers.filter((other) => other !== layer && !allowed.includes(other));
  const regex =
    layer === 'core' ? '^[^.]|^\\.\\.' : `^(\\.\\./)+(${[...forbidden, 'index'].join('|')})\\b`;
  const message = `src/${layer} may import from: ${allowed.join(', ') || 'nothing'}.`;
  const selector = `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002F')}/]`;
  return {
    files: [`src/${layer}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': ['error', { selector, message }],
    },
  };
}

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['**/*.ts'],
    ignores: ['src/**'],
    extends: [tseslint.configs.recommended],
  },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      // A signal's reason is passed on as it is, whatever it is.
      '@typescript-eslint/prefer-promise-reject-errors': ['error', { allowThrowingUnknown: true }],
    },
  },
  layers.map(importDirection),
);
