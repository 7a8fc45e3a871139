// A flush touches only the statfiles that the settings of that moment name, so under other settings a flushed page could
// look fresh again. Under less protection, a member's page could reach anyone. This works out which docroots and CDNs a
// new configuration cannot trust.

import { exposesPages, isSameProtection } from './protection.ts';
import {
  type FarmInvalidation,
  type FarmsByDocroot,
  includesFarm,
  isAlike,
  isSameFarm,
  type LastConfiguration,
} from './settings.ts';

export interface StaleDocroot {
  readonly docroot: string;
  /** For the log. */
  readonly cause: string;
  /** Whether it may hold protected pages, which must not be served even when the render fails. */
  readonly isBanned: boolean;
}

export interface InvalidationChanges {
  /** Docroots to make stale that only the new configuration uses. */
  readonly staleNew: readonly StaleDocroot[];
  /** Docroots to make stale that the last configuration used too. */
  readonly staleInUse: readonly StaleDocroot[];
  /** The farms whose CDNs may have missed a purge, or hold pages that no flush will name again or that are now protected. */
  readonly purgedFarms: readonly string[];
  /** Docroots whose protection changes, so that the old and the new configuration must not use them at the same time. */
  readonly paused: readonly string[];
}

const SETTINGS = '/statfile, /statfileslevel or /tagHeader';
const PROTECTION = '/auth_checker, /sessionmanagement or /allowAuthorized';

const hasName = (farms: readonly FarmInvalidation[], name: string): boolean => farms.some((farm) => farm.name === name);

/** Each farm of a docroot, with each farm that may serve its pages there from now on. */
function oldAndNewFarms(
  before: readonly FarmInvalidation[],
  after: readonly FarmInvalidation[],
): [FarmInvalidation, FarmInvalidation][] {
  return before.flatMap((old) =>
    after
      .filter(({ name }) => name === old.name || !hasName(before, name) || !hasName(after, old.name))
      .map((next): [FarmInvalidation, FarmInvalidation] => [old, next]),
  );
}

/** Why the docroot may hold pages that `after` would give to the wrong visitors. Undefined if it cannot. */
function causeOfBan(
  last: LastConfiguration,
  before: readonly FarmInvalidation[],
  after: readonly FarmInvalidation[],
): string | undefined {
  // In the first three cases, the settings under which its pages were stored are unknown.
  const returned = after.find(({ name }) => last.removed.includes(name));
  if (returned) return `farm ${returned.name} is back, and has missed the flushes since its removal`;
  if (before.length === 0) return 'it is new, or may have missed flushes';
  const moved = after.find(({ name }) => hasName(last.allFarms, name) && !hasName(before, name));
  if (moved) return `farm ${moved.name} is not recorded as having used it until now`;
  const [old] =
    oldAndNewFarms(before, after).find(([one, next]) => exposesPages(one.protection, next.protection)) ?? [];
  return old && `the pages that farm ${old.name} has stored could reach other visitors under the new ${PROTECTION}`;
}

/** Why a flushed page of the docroot could look fresh to `after`. Undefined if none can. */
function causeOfStaleness(before: readonly FarmInvalidation[], after: readonly FarmInvalidation[]): string | undefined {
  for (const farm of after.filter((each) => !includesFarm(before, each))) {
    if (hasName(before, farm.name)) return `farm ${farm.name} has another ${SETTINGS} than before`;
    if (!before.some((other) => isAlike(other, farm))) return `the new farm ${farm.name} has another ${SETTINGS}`;
  }
  // The visitors of a farm that has left may now get its pages from one that stays.
  const left = before.find((farm) => !after.some((other) => isAlike(other, farm)));
  return left && `farm ${left.name} has left it, and the others have another ${SETTINGS}`;
}

export function findChanges(last: LastConfiguration, wanted: FarmsByDocroot): InvalidationChanges {
  const docroots = [...wanted].map(([docroot, after]) => ({
    docroot,
    before: last.byDocroot.get(docroot) ?? [],
    after,
  }));
  const stale = docroots.flatMap(({ docroot, before, after }) => {
    const banned = causeOfBan(last, before, after);
    const cause = banned ?? causeOfStaleness(before, after);
    return cause === undefined ? [] : [{ docroot, cause, isBanned: banned !== undefined }];
  });
  const paused = docroots.filter(({ before, after }) =>
    oldAndNewFarms(before, after).some(([old, next]) => !isSameProtection(old.protection, next.protection)),
  );
  // What a CDN holds depends on the farm's name and settings, and not on its docroot.
  const farms = [...wanted.values()].flat();
  const changed = last.allFarms.filter((old) => !farms.some((farm) => isSameFarm(farm, old))).map(({ name }) => name);
  return {
    staleNew: stale.filter(({ docroot }) => !last.byDocroot.has(docroot)),
    staleInUse: stale.filter(({ docroot }) => last.byDocroot.has(docroot)),
    purgedFarms: [...new Set([...last.removed, ...changed])].filter((name) => hasName(farms, name)),
    paused: paused.map(({ docroot }) => docroot),
  };
}
