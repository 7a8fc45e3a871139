import type { Clock } from '../base/clock.ts';
import { Memo } from '../base/memo.ts';
import { modifiedAt } from './disk.ts';

/** Finer than the clock's milliseconds, and coarse enough to survive being stored as a file's time. */
export const TICK_MS = 0.01;
const STATFILE_MEMO_MS = 100;

interface Reading {
  readonly time: number | undefined;
  readonly readAt: number;
}

/** Orders fills and flushes, and remembers the times of statfiles for a moment. */
export class Timeline {
  /** Changes with every flush. Whatever was checked against the disk in an earlier epoch is checked again. */
  epoch = 0;
  private latest = 0;
  private readonly readings = new Memo<Reading>(4096);

  constructor(private readonly clock: Clock) {}

  /** The time for a fill. It never runs backwards, and it is after every flush that has ended. */
  stamp(): number {
    this.latest = Math.max(this.latest, this.clock.now());
    return this.latest;
  }

  flushed(time: number): void {
    this.latest = Math.max(this.latest, time + TICK_MS);
    this.epoch++;
    this.forget();
  }

  forget(): void {
    this.readings.clear();
  }

  /** Undefined if there is no such file. One that cannot be examined counts as touched just now. */
  timeOf(path: string, now: number): number | undefined {
    const known = this.readings.get(path);
    if (known && Math.abs(now - known.readAt) < STATFILE_MEMO_MS) return known.time;
    try {
      return this.readings.set(path, { time: modifiedAt(path), readAt: now }).time;
    } catch {
      return this.stamp();
    }
  }
}
