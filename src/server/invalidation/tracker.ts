// Keeps the docroots' records of their invalidation settings, and acts on what a reload or a restart changes in them.

import type { Clock } from '../../base/clock.ts';
import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { type FlushPlan, planBanAll, planOutdateAll } from '../../cache/flush/plan.ts';
import type { FlushResult } from '../../cache/messages.ts';
import { type FarmConfig, nameOf } from '../../config/any/model.ts';
import { findChanges, type InvalidationChanges, type StaleDocroot } from './changes.ts';
import {
  checkRecordIsWritable,
  findUnreadableRecord,
  readLastConfiguration,
  readRecord,
  writeRecord,
} from './record.ts';
import {
  type FarmInvalidation,
  type FarmsByDocroot,
  includesFarm,
  invalidationByDocroot,
  type LastConfiguration,
  nextConfiguration,
} from './settings.ts';

const RESTORE_EVERY_MS = 15_000;

const NO_CHANGES: InvalidationChanges = { staleNew: [], staleInUse: [], purgedFarms: [], paused: [] };

export interface TrackerContext {
  readonly clock: Clock;
  readonly notify: Notify;
  flush(plan: FlushPlan): Promise<FlushResult>;
  /** Purges all that the farm has served. Resolves once that would survive a restart. */
  purgeCdns(farm: string): Promise<void>;
}

export class InvalidationTracker {
  private last: LastConfiguration = { changedAt: 0, byDocroot: new Map(), allFarms: [], removed: [] };
  /** The farms of a start that is under way, until the fleet's first flush. */
  private starting: FarmsByDocroot | undefined;
  /** Docroots that are stale only in memory, because the disk refused to record that. */
  private readonly unmarked = new Set<string>();
  private hasAdopted = false;
  private cancelRestore: (() => void) | undefined;

  constructor(private readonly context: TrackerContext) {}

  /** Throws if a change of protection could not be recorded, as `changesAtReload` does. */
  changesAtStart(farms: readonly FarmConfig[]): InvalidationChanges {
    this.starting = invalidationByDocroot(farms);
    const docroots = [...this.starting.keys()];
    const last = readLastConfiguration(docroots);
    // With no record at all, the docroots are new, or come from Dispatcher or an earlier release. They are trusted.
    if (!last) return NO_CHANGES;
    const unreadable = findUnreadableRecord(docroots);
    if (unreadable === undefined) {
      this.last = last;
      return this.recordableChanges(this.starting);
    }
    // That record may have been the newest, so the others prove nothing.
    this.context.notify(
      'warn',
      `cannot read ${unreadable}, so the last configuration is unknown and no cache is trusted`,
    );
    this.last = { ...last, byDocroot: new Map() };
    return { ...findChanges(this.last, this.starting), purgedFarms: farms.map(nameOf) };
  }

  changesAtReload(farms: readonly FarmConfig[]): InvalidationChanges {
    return this.recordableChanges(invalidationByDocroot(farms));
  }

  /**
   * A start replays the fleet's flushes for its own farms, and may then still fail. A farm of the last configuration that
   * this start lacks or changes would have missed them for good, so it is first taken off the records on disk.
   */
  beforeFleetFlush(): void {
    const { starting } = this;
    if (!starting) return;
    this.starting = undefined;
    for (const [docroot, farms] of this.last.byDocroot) {
      const unchanged = farms.filter((farm) => includesFarm(starting.get(docroot) ?? [], farm));
      this.save(docroot, unchanged);
    }
  }

  /** Makes all that is cached there stale. */
  async outdateOrThrow(stale: readonly StaleDocroot[]): Promise<void> {
    const problem = (await this.outdate(stale)).find((result) => result.problem !== undefined)?.problem;
    if (problem !== undefined) throw new Error(`a docroot cannot be marked as stale: ${problem}`);
  }

  report(stale: readonly StaleDocroot[]): void {
    for (const { docroot, cause, isBanned } of stale) {
      const level = this.last.byDocroot.has(docroot) ? 'warn' : 'info';
      this.context.notify(level, `everything in ${docroot} is now ${isBanned ? 'banned' : 'stale'}, because ${cause}`);
    }
  }

  /** Call it once no other farms take flushes. The records come last, so that a crash leaves the rest to the next start. */
  async adopt(farms: readonly FarmConfig[], { staleNew, staleInUse, purgedFarms }: InvalidationChanges): Promise<void> {
    const stale = [...staleNew, ...staleInUse];
    const results = await this.outdate(stale);
    for (const [index, { docroot }] of stale.entries()) {
      if (results[index]?.problem === undefined) this.unmarked.delete(docroot);
      else this.unmarked.add(docroot);
    }
    this.report(stale);
    await Promise.all(purgedFarms.map((farm) => this.context.purgeCdns(farm)));
    const [before, wanted] = [this.last.byDocroot, invalidationByDocroot(farms)];
    this.starting = undefined;
    this.last = nextConfiguration(this.last, wanted, this.context.clock.now());
    for (const docroot of new Set([...wanted.keys(), ...before.keys()])) this.save(docroot, wanted.get(docroot) ?? []);
    this.hasAdopted = true;
    this.scheduleRestore();
  }

  stop(): void {
    this.cancelRestore?.();
    // A start that has failed leaves the records as they are.
    if (this.hasAdopted) this.restore();
  }

  /** If the record went on saying that a docroot is not protected, a later start could drop its protection unnoticed. */
  private recordableChanges(wanted: FarmsByDocroot): InvalidationChanges {
    const changes = findChanges(this.last, wanted);
    for (const docroot of changes.paused) checkRecordIsWritable(docroot);
    return changes;
  }

  /** A docroot whose last mark the disk refused may still be owed a ban. */
  private outdate(stale: readonly StaleDocroot[]): Promise<FlushResult[]> {
    return Promise.all(
      stale.map(({ docroot, isBanned }) =>
        this.context.flush(isBanned || this.unmarked.has(docroot) ? planBanAll(docroot) : planOutdateAll(docroot)),
      ),
    );
  }

  private scheduleRestore(): void {
    this.cancelRestore?.();
    this.cancelRestore = this.context.clock.after(RESTORE_EVERY_MS, () => {
      this.restore();
      this.scheduleRestore();
    });
  }

  /** Writes records again that a full disk or an `rm` has lost. A newer record is that of the server that takes over. */
  private restore(): void {
    for (const [docroot, farms] of this.last.byDocroot)
      if ((readRecord(docroot)?.changedAt ?? 0) <= this.last.changedAt) this.save(docroot, farms);
  }

  private save(docroot: string, farms: readonly FarmInvalidation[]): void {
    try {
      // A record without farms makes the next start mark the docroot as stale, which this run could not.
      writeRecord(docroot, { ...this.last, farms: this.unmarked.has(docroot) ? [] : farms });
    } catch (error) {
      const message = `cannot record the invalidation settings in ${docroot}: ${describeError(error)}`;
      this.context.notify('warn', message, 'invalidation-record');
    }
  }
}
