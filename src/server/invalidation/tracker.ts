// Keeps the docroots' records of their invalidation settings, and acts on what a reload or a restart changes in them.

import type { Clock } from '../../base/clock.ts';
import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { type FlushPlan, planOutdateAll } from '../../cache/flush/plan.ts';
import type { FlushResult } from '../../cache/messages.ts';
import type { FarmConfig } from '../../config/any/model.ts';
import { findChanges, type InvalidationChanges, includesFarm, type StaleDocroot } from './changes.ts';
import { type InvalidationRecord, invalidationByDocroot, readRecord, writeRecord } from './record.ts';

const RESTORE_EVERY_MS = 15_000;

const NO_CHANGES: InvalidationChanges = { unused: [], inUse: [], purgedFarms: [] };

export interface TrackerContext {
  readonly clock: Clock;
  readonly notify: Notify;
  flush(plan: FlushPlan): Promise<FlushResult>;
  /** Purges all that the farm has served. Resolves once that would survive a restart. */
  purgeCdns(farm: string): Promise<void>;
}

export class InvalidationTracker {
  /** Of the docroots in use. During the start, these are the records that the last run has left. */
  private records = new Map<string, InvalidationRecord>();
  /** Docroots that are stale only in memory, because the disk refused the mark. */
  private readonly unmarked = new Set<string>();
  private cancelRestore: (() => void) | undefined;

  constructor(private readonly context: TrackerContext) {}

  changesAtStart(farms: readonly FarmConfig[]): InvalidationChanges {
    for (const docroot of invalidationByDocroot(farms).keys()) {
      const record = readRecord(docroot);
      if (record) this.records.set(docroot, record);
    }
    // With no record at all, the docroots are new, or come from Dispatcher or an earlier release. They are trusted.
    return this.records.size === 0 ? NO_CHANGES : findChanges(this.records, farms);
  }

  changesAtReload(farms: readonly FarmConfig[]): InvalidationChanges {
    return findChanges(this.records, farms);
  }

  /**
   * For a start that is about to replay the fleet's flushes with these farms, and may still fail. Any other farm misses
   * those flushes for good, so it is taken off the records on disk.
   */
  beforeReplay(farms: readonly FarmConfig[]): void {
    const wanted = invalidationByDocroot(farms);
    for (const [docroot, record] of this.records) {
      const unchanged = record.farms.filter((farm) => includesFarm(wanted.get(docroot) ?? [], farm));
      this.save(docroot, { ...record, farms: unchanged });
    }
  }

  /** Makes all that is cached there stale. */
  async outdateOrThrow(stale: readonly StaleDocroot[]): Promise<void> {
    const problem = await this.outdate(stale);
    if (problem !== undefined) throw new Error(`a docroot cannot be marked as stale: ${problem}`);
  }

  report(stale: readonly StaleDocroot[]): void {
    for (const { docroot, cause } of stale) {
      const level = this.records.has(docroot) ? 'warn' : 'info';
      this.context.notify(level, `everything in ${docroot} is now stale, because ${cause}`);
    }
  }

  /** Call it once no other farms take flushes. The records come last, so that a crash leaves the rest to the next start. */
  async adopt(farms: readonly FarmConfig[], { unused, inUse, purgedFarms }: InvalidationChanges): Promise<void> {
    await this.outdate([...unused, ...inUse]);
    this.report([...unused, ...inUse]);
    await Promise.all(purgedFarms.map((farm) => this.context.purgeCdns(farm)));
    const wanted = invalidationByDocroot(farms);
    const configured = new Set([...wanted.values()].flat().map(({ name }) => name));
    const known = new Set([...this.records.values()].flatMap((record) => [...record.removed, ...record.configured]));
    const names = { configured: [...configured], removed: [...known].filter((name) => !configured.has(name)) };
    for (const docroot of this.records.keys()) if (!wanted.has(docroot)) this.save(docroot, { farms: [], ...names });
    this.records = new Map([...wanted].map(([docroot, own]) => [docroot, { farms: own, ...names }]));
    for (const [docroot, record] of this.records) this.save(docroot, record);
    this.scheduleRestore();
  }

  stop(): void {
    // A start that has failed leaves the records as they are.
    if (!this.cancelRestore) return;
    this.cancelRestore();
    this.restore();
  }

  /** Returns why a docroot could not be marked, if so. */
  private async outdate(stale: readonly StaleDocroot[]): Promise<string | undefined> {
    const problems = stale.map(async ({ docroot }) => {
      const { problem } = await this.context.flush(planOutdateAll(docroot));
      if (problem === undefined) this.unmarked.delete(docroot);
      else this.unmarked.add(docroot);
      return problem;
    });
    return (await Promise.all(problems)).find((problem) => problem !== undefined);
  }

  private scheduleRestore(): void {
    this.cancelRestore?.();
    this.cancelRestore = this.context.clock.after(RESTORE_EVERY_MS, () => {
      this.restore();
      this.scheduleRestore();
    });
  }

  /** A record is lost when its docroot is emptied by hand, or the disk was full. One of a later run is left alone. */
  private restore(): void {
    for (const [docroot, record] of this.records) if (!readRecord(docroot)?.farms.length) this.save(docroot, record);
  }

  private save(docroot: string, record: InvalidationRecord): void {
    try {
      // A record without farms makes the next start mark the docroot as stale, which this run could not.
      writeRecord(docroot, this.unmarked.has(docroot) ? { ...record, farms: [] } : record);
    } catch (error) {
      const message = `cannot record the invalidation settings in ${docroot}: ${describeError(error)}`;
      this.context.notify('warn', message, 'invalidation-record');
    }
  }
}
