// A statfile tells only of its last touch, and `/staleWhileRevalidate` counts from the first after a file was fetched.
// Otherwise each flush would bring back pages that went stale long ago.

import { readFileSync, writeFileSync } from 'node:fs';
import { isRecord, parseJson } from '../../base/json.ts';
import { isAbsence, LONG_AGO_MS, modifiedAt, replaceFile, touch } from '../layout/disk.ts';
import { RESERVED_NAME } from '../layout/slot.ts';

const REMEMBERED_TOUCHES = 256;
/** A file's time may differ a little from the one that it was given. */
const ROUNDING_MS = 0.5;

interface History {
  /** The statfile's time when the list was started. */
  readonly since: number | undefined;
  readonly touches: readonly number[];
}

function historyOf(statfile: string): History | 'absent' | 'damaged' {
  try {
    const data = parseJson(readFileSync(statfile + RESERVED_NAME, 'utf8'));
    if (!isRecord(data) || data.version !== 1 || !Array.isArray(data.touches)) return 'damaged';
    return { since: typeof data.since === 'number' ? data.since : undefined, touches: data.touches.map(Number) };
  } catch (error) {
    return isAbsence(error) ? 'absent' : 'damaged';
  }
}

function writeHistory(docroot: string, statfile: string, history: History, mode: number): void {
  const file = statfile + RESERVED_NAME;
  const text = `${JSON.stringify({ version: 1, ...history })}\n`;
  try {
    replaceFile(docroot, file, text, mode);
    return;
  } catch {
    // The disk is full, or `/statfile` is on another one. In place, a worker may meet the file half written.
  }
  // The touch replaces a link that stands in its place.
  touch(file, LONG_AGO_MS, mode);
  try {
    writeFileSync(file, text);
  } catch (error) {
    // A flush must work on a full disk, and a damaged history lets no stale page through.
    if (historyOf(statfile) !== 'damaged') throw error;
  }
}

function withTouch(statfile: string, time: number): History {
  const previous = modifiedAt(statfile);
  const known = historyOf(statfile);
  // A touch by hand, or by a farm that keeps no history, is not listed, and there may have been more than one.
  const isComplete = typeof known === 'object' && (previous ?? 0) < (known.touches.at(-1) ?? 0) + ROUNDING_MS;
  const { since, touches } = isComplete ? known : { since: previous, touches: [] };
  return { since, touches: [...touches, time].slice(-REMEMBERED_TOUCHES) };
}

/** The history is written first. Otherwise a worker could read the new time alone, and start a new period from it. */
export function touchStatfile(docroot: string, path: string, time: number, mode: number, keepsHistory: boolean): void {
  try {
    if (keepsHistory) writeHistory(docroot, path, withTouch(path, time), mode);
  } finally {
    touch(path, time, mode);
  }
}

/** When a statfile that was last touched at `latest` first outdated a file. 0 if that is further back than is known. */
export function firstTouchSince(path: string, fetchedAt: number, latest: number): number {
  const history = historyOf(path);
  if (history === 'absent') return latest;
  if (history === 'damaged' || fetchedAt <= (history.since ?? -1)) return 0;
  const { touches } = history;
  const index = touches.findIndex((time) => time >= fetchedAt);
  return index === 0 && touches.length === REMEMBERED_TOUCHES ? 0 : Math.min(latest, touches[index] ?? latest);
}
