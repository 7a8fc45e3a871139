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

/**
 * Awaiting this lets the other requests of a batch reach the same step first. Their system calls are then made
 * together, which `listener/batch.ts` shows to be quicker. It does not wait for the event loop.
 */
export const OTHERS_CATCH_UP: Promise<void> = Promise.resolve();
