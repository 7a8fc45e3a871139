// A flush leaves its mark only where the settings of that moment say, so under other settings a flushed page could look
// fresh again. This works out which docroots and CDNs a new configuration cannot trust.

import type { FarmConfig } from '../../config/any/model.ts';
import { type FarmInvalidation, type InvalidationRecord, invalidationByDocroot } from './record.ts';

export interface StaleDocroot {
  readonly docroot: string;
  /** For the log. */
  readonly cause: string;
}

export interface InvalidationChanges {
  /** The docroots to make stale: those that the last configuration did not use, and those that it did. */
  readonly unused: readonly StaleDocroot[];
  readonly inUse: readonly StaleDocroot[];
  /** The farms whose CDNs may have missed a purge, or hold pages under keys that no flush will name again. */
  readonly purgedFarms: readonly string[];
}

const SETTINGS = '/statfile, /statfileslevel or /tagHeader';

const isAlike = (one: FarmInvalidation, other: FarmInvalidation): boolean =>
  one.statfile === other.statfile && one.level === other.level && one.tagHeader === other.tagHeader;

export function includesFarm(farms: readonly FarmInvalidation[], farm: FarmInvalidation): boolean {
  return farms.some((other) => other.name === farm.name && isAlike(other, farm));
}

/** `records` are those of the docroots that the last configuration used. */
export function findChanges(
  records: ReadonlyMap<string, InvalidationRecord>,
  farms: readonly FarmConfig[],
): InvalidationChanges {
  const all = [...records.values()];
  const removed = new Set(all.flatMap((record) => record.removed));
  const known = new Set([...removed, ...all.flatMap((record) => record.configured)]);

  const causeOfFarm = (farm: FarmInvalidation, before: readonly FarmInvalidation[]): string | undefined => {
    const { name } = farm;
    if (removed.has(name)) return `farm ${name} is back, and has missed the flushes since its removal`;
    if (includesFarm(before, farm)) return undefined;
    if (before.some((other) => other.name === name)) return `farm ${name} has another ${SETTINGS} than before`;
    if (known.has(name)) return `farm ${name} is not on record as having taken its flushes there`;
    return before.some((other) => isAlike(other, farm)) ? undefined : `the new farm ${name} has another ${SETTINGS}`;
  };
  const causeOf = (before: readonly FarmInvalidation[], after: readonly FarmInvalidation[]): string | undefined => {
    if (before.length === 0) return 'there is no record that all flushes have reached it';
    // The visitors of a farm that has left may now get its pages from one that stays.
    const left = before.find((farm) => !after.some((other) => isAlike(other, farm)));
    const causes = after.flatMap((farm) => causeOfFarm(farm, before) ?? []);
    return causes[0] ?? (left && `farm ${left.name} has left it, and the others have another ${SETTINGS}`);
  };

  const wanted = invalidationByDocroot(farms);
  const stale = [...wanted].flatMap(([docroot, after]) => {
    const cause = causeOf(records.get(docroot)?.farms ?? [], after);
    return cause === undefined ? [] : [{ docroot, cause }];
  });
  const lastFarms = all.flatMap((record) => record.farms);
  const needsPurge = (farm: FarmInvalidation, docroot: string): boolean => {
    if (removed.has(farm.name)) return true;
    // A CDN's keys do not depend on the docroot, so a docroot that has only been moved or emptied needs no purge.
    if (includesFarm(lastFarms, farm)) return false;
    return records.has(docroot) ? known.has(farm.name) : lastFarms.some(({ name }) => name === farm.name);
  };
  const purged = [...wanted].flatMap(([docroot, after]) => after.filter((farm) => needsPurge(farm, docroot)));
  return {
    unused: stale.filter(({ docroot }) => !records.has(docroot)),
    inUse: stale.filter(({ docroot }) => records.has(docroot)),
    purgedFarms: purged.map(({ name }) => name),
  };
}
