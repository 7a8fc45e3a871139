// `.dispatchd/invalidation` says which farms last used a docroot, and how flushes reached their pages.

import { existsSync, readFileSync, truncateSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { isRecord, isStringList, parseJson } from '../../base/json.ts';
import { isAbsence, replaceFile } from '../../cache/layout/disk.ts';
import { isWithin, RESERVED_NAME, statfilesAlong } from '../../cache/layout/slot.ts';
import { type FarmConfig, nameOf } from '../../config/any/model.ts';

/** The settings that decide which flushes reach a farm's pages. */
export interface FarmInvalidation {
  readonly name: string;
  /** The topmost statfile. One in the docroot is relative to it, so that the docroot can be moved or copied. */
  readonly statfile: string;
  readonly level: number;
  readonly tagHeader?: string | undefined;
}

export interface InvalidationRecord {
  /** The farms whose flushes have all reached this docroot. */
  readonly farms: readonly FarmInvalidation[];
  /** The names of the configuration's farms, in any docroot. */
  readonly configured: readonly string[];
  /** The names of the farms that only earlier configurations had. */
  readonly removed: readonly string[];
}

const EMPTY_RECORD: InvalidationRecord = { farms: [], configured: [], removed: [] };

const fileOf = (docroot: string): string => `${docroot}/${RESERVED_NAME}/invalidation`;

function invalidationOf(farm: FarmConfig, docroot: string): FarmInvalidation {
  const { statfilesLevel = 0, tagHeader } = farm.cache;
  const [path = ''] = statfilesAlong(farm.cache, docroot, []);
  const statfile = isWithin(docroot, path) ? relative(docroot, path) : path;
  return { name: nameOf(farm), statfile, level: statfilesLevel, tagHeader };
}

export function invalidationByDocroot(farms: readonly FarmConfig[]): Map<string, FarmInvalidation[]> {
  const grouped = new Map<string, FarmInvalidation[]>();
  for (const farm of farms) {
    const { docroot } = farm.cache;
    if (docroot !== undefined) grouped.set(docroot, [...(grouped.get(docroot) ?? []), invalidationOf(farm, docroot)]);
  }
  return grouped;
}

function isFarmInvalidation(value: unknown): value is FarmInvalidation {
  if (!isRecord(value) || typeof value.name !== 'string' || typeof value.statfile !== 'string') return false;
  return typeof value.level === 'number' && (value.tagHeader === undefined || typeof value.tagHeader === 'string');
}

/** Undefined if there is no such file. Empty if it cannot be read. */
function readText(docroot: string): string | undefined {
  try {
    return readFileSync(fileOf(docroot), 'utf8');
  } catch (error) {
    return isAbsence(error) ? undefined : '';
  }
}

/** Undefined if the docroot has none. One that is damaged, or of a later version, is read as having no farms. */
export function readRecord(docroot: string): InvalidationRecord | undefined {
  const text = readText(docroot);
  if (text === undefined) return undefined;
  const data = parseJson(text);
  if (!isRecord(data) || data.version !== 1) return EMPTY_RECORD;
  const { farms, configured, removed } = data;
  if (!Array.isArray(farms) || !farms.every(isFarmInvalidation)) return EMPTY_RECORD;
  return isStringList(configured) && isStringList(removed) ? { farms, configured, removed } : EMPTY_RECORD;
}

/** Throws if the disk refuses. */
export function writeRecord(docroot: string, { farms, configured, removed }: InvalidationRecord): void {
  const [file, text] = [fileOf(docroot), `${JSON.stringify({ version: 1, farms, configured, removed })}\n`];
  // A docroot that has been removed is not made again for this.
  if (!existsSync(dirname(file)) || readText(docroot) === text) return;
  try {
    replaceFile(docroot, file, text, 0o644);
  } catch (error) {
    // The old record is no longer true. Emptying it needs no room on the disk.
    if (existsSync(file)) truncateSync(file);
    throw error;
  }
}
