export interface Cancellable {
  cancel(reason: unknown): void;
}

// One listener a signal, however many calls share it: Node warns from the eleventh.
const watchers = new WeakMap<AbortSignal, Set<Cancellable>>();

function cancelAll(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher.cancel(this.reason);
}

export function watchSignal(signal: AbortSignal, watcher: Cancellable): void {
  let set = watchers.get(signal);
  if (!set) watchers.set(signal, (set = new Set()));
  if (set.size === 0) signal.addEventListener('abort', cancelAll);
  set.add(watcher);
}

export function unwatchSignal(signal: AbortSignal, watcher: Cancellable): void {
  const set = watchers.get(signal);
  if (set?.delete(watcher) && set.size === 0) signal.removeEventListener('abort', cancelAll);
}
