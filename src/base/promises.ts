export function whenReady<T, R>(value: T | Promise<T>, next: (value: T) => R | Promise<R>): R | Promise<R> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** A promise that someone else settles. */
export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
}

export function deferred<T>(): Deferred<T> {
  let resolve: (value: T) => void = () => {};
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}

const RESOLVED = Promise.resolve();

/**
 * Lets the other requests of a batch reach the same step first, without waiting for the event loop. Their system calls
 * are then made together, which is quicker: each one leaves the processor's caches cold for the code after it.
 */
export function yieldToBatch(): Promise<void> {
  return RESOLVED;
}
