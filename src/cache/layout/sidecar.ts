import type { Stats } from 'node:fs';
import { isRecord, isStringList, parseJson } from '../../base/json.ts';
import { isFieldValue, isToken } from '../../http/field.ts';
import { HeaderList } from '../../http/headers.ts';

const FORMAT = 'dispatchd-headers';
const SIDECAR_VERSION = 1;
/** The sticky bit, which means nothing to the system on a file. A body that has it is never served without a sidecar. */
export const NEEDS_SIDECAR = 0o1000;

/** What a sidecar says about its body. */
export interface SidecarContent {
  readonly digest: string;
  readonly headers: HeaderList;
  readonly tags: readonly string[];
  /** The expiry, in case the `.ttl` file is lost. */
  readonly expiresAt?: number;
  /** When a flush last touched its statfile while it was being fetched. That statfile may not have existed yet. */
  readonly outdatedAt?: number;
  /** The time from which `/staleWhileRevalidate` counts, if several flushes overtook its fill. */
  readonly firstOutdatedAt?: number;
  /** Its `Last-Modified`, if an earlier version may have gone out with the second of `modifiedAt`. */
  readonly lastModified?: number;
  /** The path that its URL names, if it is stored under a reserved name, which may be shortened. */
  readonly plainKey?: string;
}

/** The `.h` file beside a cached body. docs/formats.md describes it. */
export interface Sidecar extends SidecarContent {
  /** The body that it belongs to. */
  readonly size: number;
  readonly modifiedAt: number;
}

/** Whether a body's time is the one that its sidecar names. File systems round times a little. */
export function isSameTime(modifiedAt: number, { mtimeMs }: Stats): boolean {
  return Math.abs(modifiedAt - mtimeMs) < 1;
}

/** The sidecar of a body that has this size and time. */
export function formatSidecar(size: number, modifiedAt: number, content: SidecarContent): string {
  const { digest, tags, expiresAt, outdatedAt, firstOutdatedAt, lastModified, plainKey, headers } = content;
  const data = {
    format: FORMAT,
    version: SIDECAR_VERSION,
    size,
    modifiedAt,
    digest,
    tags,
    expiresAt,
    outdatedAt,
    firstOutdatedAt,
    lastModified,
    path: plainKey,
    headers: headers.flat,
  };
  return `${JSON.stringify(data)}\n`;
}

/** Undefined for a file that is foreign, damaged or of an unknown version. */
export function parseSidecar(text: string): Sidecar | undefined {
  const data = parseJson(text);
  if (!isRecord(data) || data.format !== FORMAT || data.version !== SIDECAR_VERSION) return undefined;
  const { size, modifiedAt, digest, headers, tags } = data;
  if (!isStringList(tags)) return undefined;
  if (typeof size !== 'number' || typeof modifiedAt !== 'number') return undefined;
  if (typeof digest !== 'string' || !/^[\w-]+$/.test(digest)) return undefined;
  if (!isStringList(headers) || headers.length % 2 !== 0) return undefined;
  if (!headers.every((part, index) => (index % 2 === 0 ? isToken(part) : isFieldValue(part)))) return undefined;
  const [expiresAt, outdatedAt, firstOutdatedAt, lastModified] = [
    data.expiresAt,
    data.outdatedAt,
    data.firstOutdatedAt,
    data.lastModified,
  ].map((time) => (typeof time === 'number' ? time : undefined));
  const plainKey = typeof data.path === 'string' && data.path.startsWith('/') ? data.path : undefined;
  const sent = new HeaderList(headers).endToEnd().without('content-length');
  return {
    size,
    modifiedAt,
    digest,
    tags,
    headers: sent,
    expiresAt,
    outdatedAt,
    firstOutdatedAt,
    lastModified,
    plainKey,
  };
}
