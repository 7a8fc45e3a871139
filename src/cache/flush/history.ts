// A statfile tells only of its last touch, and `/staleWhileRevalidate` counts from the first after a file was fetched.
// Otherwise each flush would bring back pages that went stale long ago.

import { readFileSync, writeFileSync } from 'node:fs';
import { isRecord, parseJson } from '../../base/json.ts';
import { touch } from '../layout/disk.ts';
import { RESERVED_NAME } from '../layout/slot.ts';

const REMEMBERED_TOUCHES = 256;

/** Undefined if it has no history. */
function historyOf(statfile: string): number[] | undefined {
  try {
    const data = parseJson(readFileSync(statfile + RESERVED_NAME, 'utf8'));
    const touches: unknown = isRecord(data) && data.version === 1 ? data.touches : undefined;
    return Array.isArray(touches) ? touches.map(Number) : undefined;
  } catch {
    return undefined;
  }
}

export function touchStatfile(path: string, time: number, mode: number, keepsHistory: boolean): void {
  touch(path, time, mode);
  if (!keepsHistory) return;
  const touches = [...(historyOf(path) ?? []), time].slice(-REMEMBERED_TOUCHES);
  // The touch replaces a link that stands in its place.
  touch(path + RESERVED_NAME, time, mode);
  writeFileSync(path + RESERVED_NAME, `${JSON.stringify({ version: 1, touches })}\n`);
}

/** When a statfile that was last touched at `latest` first outdated a file. 0 if that is further back than is known. */
export function firstTouchSince(path: string, fetchedAt: number, latest: number): number {
  const touches = historyOf(path) ?? [];
  const index = touches.findIndex((time) => time >= fetchedAt);
  return index === 0 && touches.length === REMEMBERED_TOUCHES ? 0 : Math.min(latest, touches[index] ?? latest);
}
