import { anyOf, type Strategy } from './strategy.js';

export function random(): Strategy {
  return anyOf;
}
