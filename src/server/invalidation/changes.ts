// A flush touches only the statfiles that the settings of that moment name, so under other settings a flushed page could
// look fresh again. This works out which docroots and CDNs a new configuration cannot trust.

import {
  type FarmInvalidation,
  type FarmsByDocroot,
  includesFarm,
  isAlike,
  type LastConfiguration,
} from './settings.ts';

export interface StaleDocroot {
  readonly docroot: string;
  /** For the log. */
  readonly cause: string;
}

export interface InvalidationChanges {
  /** Docroots to make stale that only the new configuration uses. */
  readonly added: readonly StaleDocroot[];
  /** Docroots to make stale that the last configuration used too. */
  readonly kept: readonly StaleDocroot[];
  /** The farms whose CDNs may have missed a purge, or hold pages under keys that no flush will name again. */
  readonly purgedFarms: readonly string[];
}

const SETTINGS = '/statfile, /statfileslevel or /tagHeader';

const hasName = (farms: readonly FarmInvalidation[], name: string): boolean => farms.some((farm) => farm.name === name);

/** Why the docroot cannot be trusted once `after` are its farms. Undefined if it can. */
function causeOf(last: LastConfiguration, docroot: string, after: readonly FarmInvalidation[]): string | undefined {
  const before = last.byDocroot.get(docroot) ?? [];
  const returned = after.find(({ name }) => last.removed.includes(name));
  if (returned) return `farm ${returned.name} is back, and has missed the flushes since its removal`;
  if (before.length === 0) return 'it is new, or may have missed flushes';
  for (const farm of after.filter((each) => !includesFarm(before, each))) {
    if (hasName(before, farm.name)) return `farm ${farm.name} has another ${SETTINGS} than before`;
    if (hasName(last.allFarms, farm.name)) return `farm ${farm.name} is not recorded as having used it until now`;
    if (!before.some((other) => isAlike(other, farm))) return `the new farm ${farm.name} has another ${SETTINGS}`;
  }
  // The visitors of a farm that has left may now get its pages from one that stays.
  const left = before.find((farm) => !after.some((other) => isAlike(other, farm)));
  return left && `farm ${left.name} has left it, and the others have another ${SETTINGS}`;
}

export function findChanges(last: LastConfiguration, wanted: FarmsByDocroot): InvalidationChanges {
  const stale = [...wanted].flatMap(([docroot, after]) => {
    const cause = causeOf(last, docroot, after);
    return cause === undefined ? [] : [{ docroot, cause }];
  });
  // A CDN's keys depend on the farm's name and settings, and not on its docroot.
  const farms = [...wanted.values()].flat();
  const changed = last.allFarms.filter((farm) => !includesFarm(farms, farm)).map(({ name }) => name);
  return {
    added: stale.filter(({ docroot }) => !last.byDocroot.has(docroot)),
    kept: stale.filter(({ docroot }) => last.byDocroot.has(docroot)),
    purgedFarms: [...new Set([...last.removed, ...changed])].filter((name) => hasName(farms, name)),
  };
}
