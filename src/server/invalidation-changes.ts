// A flush leaves its mark only where the settings of that moment say. Under other settings a flushed page would look
// fresh again, so a reload or a restart that changes them makes the docroot stale.

import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import {
  EMPTY_RECORD,
  type FarmInvalidation,
  type InvalidationRecord,
  invalidationOf,
  readInvalidationRecord,
  writeInvalidationRecord,
} from '../cache/flush/invalidation-record.ts';
import { type FlushPlan, planOutdateAll } from '../cache/flush/plan.ts';
import type { FlushResult } from '../cache/messages.ts';
import type { FarmConfig } from '../config/any/model.ts';

/** A docroot in which a farm could find pages that a flush has passed by. */
export interface UnsafeDocroot {
  readonly docroot: string;
  readonly farm: string;
}

function byDocroot(farms: readonly FarmConfig[]): Map<string, FarmInvalidation[]> {
  const grouped = new Map<string, FarmInvalidation[]>();
  for (const farm of farms) {
    const { docroot } = farm.cache;
    if (docroot !== undefined) grouped.set(docroot, [...(grouped.get(docroot) ?? []), invalidationOf(farm, docroot)]);
  }
  return grouped;
}

const isAlike = (one: FarmInvalidation, other: FarmInvalidation): boolean =>
  one.statfile === other.statfile && one.level === other.level && one.tagHeader === other.tagHeader;

const namesIn = ({ farms, former }: InvalidationRecord): string[] => [...former, ...farms.map(({ name }) => name)];

/** The record that follows `before` once these farms use the docroot. */
function nextRecord(before: InvalidationRecord, farms: readonly FarmInvalidation[]): InvalidationRecord {
  const former = new Set(namesIn(before));
  for (const { name } of farms) former.delete(name);
  return { farms, former: [...former] };
}

export class InvalidationChanges {
  /** Of the docroots in use. Until the first `configure`, of those that an earlier run has left a record in. */
  private records = new Map<string, InvalidationRecord>();
  /** Of every farm that is known to have run. */
  private readonly farmNames = new Set<string>();
  /** Docroots that are stale only in memory, because the disk refused the mark. */
  private readonly unmarked = new Set<string>();

  constructor(
    private readonly flush: (plan: FlushPlan) => Promise<FlushResult>,
    private readonly notify: Notify,
  ) {}

  /** For a start. A docroot with no record is trusted, since it is new or comes from Dispatcher or an earlier release. */
  unsafeAtStart(farms: readonly FarmConfig[]): UnsafeDocroot[] {
    for (const docroot of byDocroot(farms).keys()) {
      const record = readInvalidationRecord(docroot);
      if (record) this.remember(docroot, record);
    }
    return this.unsafeAtReload(farms).inUse;
  }

  /**
   * A farm is safe if it is running now with the same docroot and settings. A farm that has never run is safe if any
   * running farm has them.
   */
  unsafeAtReload(farms: readonly FarmConfig[]): { unused: UnsafeDocroot[]; inUse: UnsafeDocroot[] } {
    const unsafe = [...byDocroot(farms)].flatMap(([docroot, wanted]) => {
      const changed = wanted.find((farm) => {
        const alike = this.records.get(docroot)?.farms.filter((other) => isAlike(farm, other)) ?? [];
        return this.farmNames.has(farm.name) ? !alike.some(({ name }) => name === farm.name) : alike.length === 0;
      });
      return changed ? [{ docroot, farm: changed.name }] : [];
    });
    return {
      unused: unsafe.filter(({ docroot }) => !this.records.has(docroot)),
      inUse: unsafe.filter(({ docroot }) => this.records.has(docroot)),
    };
  }

  /** Makes all that is cached there stale. Returns why a docroot could not be marked, if so. */
  async outdate(unsafe: readonly UnsafeDocroot[]): Promise<string | undefined> {
    const problems = unsafe.map(async ({ docroot }) => {
      const { problem } = await this.flush(planOutdateAll(docroot));
      if (problem === undefined) this.unmarked.delete(docroot);
      else this.unmarked.add(docroot);
      return problem;
    });
    return (await Promise.all(problems)).find((problem) => problem !== undefined);
  }

  async outdateOrThrow(unsafe: readonly UnsafeDocroot[]): Promise<void> {
    const problem = await this.outdate(unsafe);
    if (problem !== undefined) throw new Error(`a docroot cannot be marked as stale: ${problem}`);
  }

  /** Tells the operator why a cache that was in use has gone cold. */
  report(unsafe: readonly UnsafeDocroot[]): void {
    for (const { docroot, farm } of unsafe) {
      const cause = `it was not last used by farm ${farm} with the same /statfile, /statfileslevel and /tagHeader`;
      this.notify('warn', `everything in ${docroot} is now stale, because ${cause}`);
    }
  }

  /** Notes that these farms take the flushes from now on, here and in each docroot that they use or have left. */
  configure(farms: readonly FarmConfig[]): void {
    const [before, wanted] = [this.records, byDocroot(farms)];
    this.records = new Map();
    for (const docroot of new Set([...before.keys(), ...wanted.keys()])) {
      const last = before.get(docroot) ?? readInvalidationRecord(docroot) ?? EMPTY_RECORD;
      const record = nextRecord(last, wanted.get(docroot) ?? []);
      if (wanted.has(docroot)) this.remember(docroot, record);
      this.save(docroot, record);
    }
  }

  /** For the stop. A docroot that was emptied by hand has lost its record, and may have been filled again since. */
  restoreRecords(): void {
    for (const [docroot, record] of this.records) if (!readInvalidationRecord(docroot)) this.save(docroot, record);
  }

  private remember(docroot: string, record: InvalidationRecord): void {
    this.records.set(docroot, record);
    for (const name of namesIn(record)) this.farmNames.add(name);
  }

  private save(docroot: string, record: InvalidationRecord): void {
    try {
      // With no farm on record, the next start makes up for the missing mark.
      writeInvalidationRecord(docroot, this.unmarked.has(docroot) ? nextRecord(record, []) : record);
    } catch (error) {
      this.notify('warn', `cannot record the invalidation settings in ${docroot}: ${describeError(error)}`);
    }
  }
}
