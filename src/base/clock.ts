/** Time as the product sees it, so that tests can move it by hand. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  /** Milliseconds since the machine started. Unlike `now`, it is never set back or forward, and all processes agree on it. */
  monotonic(): number;
  /** Runs `action` once, and returns a function that cancels it. It does not keep the process alive. */
  after(delayMs: number, action: () => void): () => void;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** `performance` is read first, because its first use takes a moment and would skew the other reading. */
const PROCESS_START_MS = -performance.now() + Number(process.hrtime.bigint()) / 1e6;

export const systemClock: Clock = {
  now: Date.now,
  monotonic: () => PROCESS_START_MS + performance.now(),
  after(delayMs, action) {
    const timer = setTimeout(action, Math.min(delayMs, LONGEST_TIMER_MS)).unref();
    return () => clearTimeout(timer);
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => (delayMs > 0 ? clock.after(delayMs, resolve) : resolve()));
}

/** The promise's value, or undefined once the time is up. */
export function within<T>(clock: Clock, limitMs: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(limitMs, () => resolve(undefined));
    promise.then(resolve, reject).finally(cancel);
  });
}
