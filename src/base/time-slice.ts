const SLICE_MS = 3;

/** Keeps long or many tasks from holding the event loop. Each calls `pause` between its steps. */
export class TimeSlice {
  private endsAt: number | undefined;
  private readonly waiting: (() => void)[] = [];

  /** Resolves at once while the loop's current pass has time left, and otherwise in a later pass, in the order of the calls. */
  pause(): Promise<void> | undefined {
    if (this.waiting.length === 0 && this.hasTimeLeft()) return undefined;
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  private hasTimeLeft(): boolean {
    if (this.endsAt === undefined) {
      this.endsAt = performance.now() + SLICE_MS;
      setImmediate(() => void this.renew());
    }
    return performance.now() < this.endsAt;
  }

  private async renew(): Promise<void> {
    this.endsAt = undefined;
    while (this.waiting.length > 0 && this.hasTimeLeft()) {
      this.waiting.shift()?.();
      // Lets the task that was woken run, so that its time counts.
      await undefined;
    }
  }
}
