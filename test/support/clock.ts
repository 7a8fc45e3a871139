/** A clock that moves only when told to. */
export class FakeClock {
  time = Date.now();
  private timers = new Set<{ at: number; delay: number; action: () => void }>();
  private watchers: (() => void)[] = [];

  private elapsed = 0;

  now = () => this.time;
  monotonic = () => this.elapsed;

  after = (delay: number, action: () => void) => {
    const timer = { at: this.elapsed + delay, delay, action };
    this.timers.add(timer);
    for (const watcher of this.watchers.splice(0)) watcher();
    return () => void this.timers.delete(timer);
  };

  advance(ms: number) {
    this.time += ms;
    this.elapsed += Math.max(0, ms);
    for (const timer of [...this.timers].sort((a, b) => a.at - b.at)) {
      if (timer.at <= this.elapsed && this.timers.delete(timer)) timer.action();
    }
  }

  /** Advances in steps, so that a timer which sets itself again fires as often as it would. */
  run(ms: number, step = 500) {
    for (let left = ms; left > 0; left -= step) this.advance(Math.min(step, left));
  }

  isWaiting(delay: number) {
    return [...this.timers].some((timer) => timer.delay === delay);
  }

  /** A barrier: resolves once someone waits for exactly this long. */
  async waiting(delay: number) {
    while (!this.isWaiting(delay)) await new Promise<void>((resolve) => this.watchers.push(resolve));
  }
}
