// `.dispatchd/invalidation` says which farms last used a docroot, and how flushes reached their pages.

import { existsSync, readFileSync, truncateSync } from 'node:fs';
import { dirname, relative } from 'node:path';
import { isRecord, isStringList, parseJson } from '../../base/json.ts';
import { type FarmConfig, nameOf } from '../../config/any/model.ts';
import { isAbsence, replaceFile } from '../layout/disk.ts';
import { isWithin, RESERVED_NAME, statfilesAlong } from '../layout/slot.ts';

/** The settings that decide which flushes reach a farm's pages. */
export interface FarmInvalidation {
  readonly name: string;
  /** The topmost statfile. One in the docroot is relative to it, so that the docroot can be moved or copied. */
  readonly statfile: string;
  readonly level: number;
  readonly tagHeader?: string | undefined;
}

export interface InvalidationRecord {
  readonly farms: readonly FarmInvalidation[];
  /** The names of the farms that used the docroot earlier. */
  readonly former: readonly string[];
}

/** It vouches for no farm's pages. */
export const EMPTY_RECORD: InvalidationRecord = { farms: [], former: [] };

const fileOf = (docroot: string): string => `${docroot}/${RESERVED_NAME}/invalidation`;

export function invalidationOf(farm: FarmConfig, docroot: string): FarmInvalidation {
  const { statfilesLevel = 0, tagHeader } = farm.cache;
  const [path = ''] = statfilesAlong(farm.cache, docroot, []);
  const statfile = isWithin(docroot, path) ? relative(docroot, path) : path;
  return { name: nameOf(farm), statfile, level: statfilesLevel, tagHeader };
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

/** Undefined if the docroot has none. One that is damaged, or of a later version, is read as `EMPTY_RECORD`. */
export function readInvalidationRecord(docroot: string): InvalidationRecord | undefined {
  const text = readText(docroot);
  if (text === undefined) return undefined;
  const data = parseJson(text);
  if (!isRecord(data) || data.version !== 1) return EMPTY_RECORD;
  const { farms, former } = data;
  const fits = Array.isArray(farms) && farms.every(isFarmInvalidation) && isStringList(former);
  return fits ? { farms, former } : EMPTY_RECORD;
}

/** Throws if the disk refuses, and an outdated record stays behind. */
export function writeInvalidationRecord(docroot: string, { farms, former }: InvalidationRecord): void {
  const [file, text] = [fileOf(docroot), `${JSON.stringify({ version: 1, farms, former })}\n`];
  // A docroot that has been removed is not made again for this.
  if (!existsSync(dirname(file)) || readText(docroot) === text) return;
  try {
    replaceFile(docroot, file, text, 0o644);
  } catch {
    // Emptying the old record needs no room on the disk.
    if (existsSync(file)) truncateSync(file);
  }
}
