export function seeded(state) {
  const int = (below) =>
    Math.floor(((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32) * below);
  const shuffled = (list) =>
    list.reduce((result, item) => result.toSpliced(int(result.length + 1), 0, item), []);
  return { int, shuffled, pick: (list) => list[int(list.length)] };
}
