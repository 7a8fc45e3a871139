// The settings under which a farm's pages were stored: which flushes reach them, and how they are protected.

import { relative } from 'node:path';
import { isWithin, statfilesAlong } from '../../cache/layout/slot.ts';
import { type FarmConfig, nameOf } from '../../config/any/model.ts';
import { isSameProtection, type Protection, protectionOf } from './protection.ts';

export interface FarmInvalidation {
  readonly name: string;
  /** The topmost statfile. One in the docroot is relative to it, so that the docroot can be moved or copied. */
  readonly statfile: string;
  readonly level: number;
  readonly tagHeader?: string | undefined;
  readonly protection?: Protection | undefined;
}

export type FarmsByDocroot = ReadonlyMap<string, readonly FarmInvalidation[]>;

/** The configuration that has taken the flushes until now. */
export interface LastConfiguration {
  /** When the farms, their docroots or these settings last changed. */
  readonly changedAt: number;
  /** The farms of each docroot. During a start, it lacks the docroots that the new configuration does not have. */
  readonly byDocroot: FarmsByDocroot;
  readonly allFarms: readonly FarmInvalidation[];
  /** The names of the farms that only earlier configurations had. */
  readonly removed: readonly string[];
}

function invalidationOf(farm: FarmConfig, docroot: string): FarmInvalidation {
  const { statfilesLevel = 0, tagHeader } = farm.cache;
  const [path = ''] = statfilesAlong(farm.cache, docroot, []);
  const statfile = isWithin(docroot, path) ? relative(docroot, path) : path;
  return { name: nameOf(farm), statfile, level: statfilesLevel, tagHeader, protection: protectionOf(farm) };
}

export function invalidationByDocroot(farms: readonly FarmConfig[]): FarmsByDocroot {
  const grouped = new Map<string, FarmInvalidation[]>();
  for (const farm of farms) {
    const { docroot } = farm.cache;
    if (docroot !== undefined) grouped.set(docroot, [...(grouped.get(docroot) ?? []), invalidationOf(farm, docroot)]);
  }
  return grouped;
}

/** Whether the same flushes reach both farms' pages. */
export function isAlike(one: FarmInvalidation, other: FarmInvalidation): boolean {
  return one.statfile === other.statfile && one.level === other.level && one.tagHeader === other.tagHeader;
}

export function includesFarm(farms: readonly FarmInvalidation[], farm: FarmInvalidation): boolean {
  return farms.some((other) => other.name === farm.name && isAlike(other, farm));
}

/** Whether they agree in their name, their invalidation settings and their protection. */
export function isSameFarm(one: FarmInvalidation, other: FarmInvalidation): boolean {
  return one.name === other.name && isAlike(one, other) && isSameProtection(one.protection, other.protection);
}

/** Whether either farm may flush, store and read in the other's place. */
export function areInterchangeable(one: FarmConfig, other: FarmConfig): boolean {
  const { docroot } = one.cache;
  if (docroot !== other.cache.docroot || nameOf(one) !== nameOf(other)) return false;
  return docroot === undefined || isSameFarm(invalidationOf(one, docroot), invalidationOf(other, docroot));
}

/** What `last` becomes once the farms of `byDocroot` take the flushes. */
export function nextConfiguration(last: LastConfiguration, byDocroot: FarmsByDocroot, now: number): LastConfiguration {
  const allFarms = [...byDocroot.values()].flat();
  // Keeping the time lets an unchanged start leave the records alone, which matters on a full disk.
  if (JSON.stringify([[...byDocroot], allFarms]) === JSON.stringify([[...last.byDocroot], last.allFarms])) return last;
  const removed = new Set([...last.removed, ...last.allFarms.map(({ name }) => name)]);
  for (const { name } of allFarms) removed.delete(name);
  return { changedAt: Math.max(now, last.changedAt + 1), byDocroot, allFarms, removed: [...removed] };
}
