import { createHash, type Hash } from 'node:crypto';
import { isRecord, isStringList, parseJson } from '../../base/json.ts';
import { detach } from '../../base/strings.ts';
import { isFieldValue, isToken } from '../../http/field.ts';
import { HeaderList } from '../../http/headers.ts';

const FORMAT = 'dispatchd-headers';
const SIDECAR_VERSION = 1;

/** The `.h` file beside a cached body. docs/formats.md describes it. */
export interface Sidecar {
  /** The body that it belongs to. */
  readonly size: number;
  readonly modifiedAt: number;
  readonly digest: string;
  readonly headers: HeaderList;
  readonly tags: readonly string[];
  /** The expiry, in case the `.ttl` file is lost. */
  readonly expiresAt?: number;
  /** When a flush touched its statfile while it was being fetched. That statfile may not have existed yet. */
  readonly outdatedAt?: number;
  /** Its `Last-Modified`, if an earlier version may have gone out with the second of `modifiedAt`. */
  readonly lastModified?: number;
}

export function newDigest(): Hash {
  return createHash('sha256');
}

export function finishDigest(hash: Hash): string {
  return detach(hash.digest('base64url').slice(0, 27));
}

export function digestOf(bytes: Buffer | string): string {
  return finishDigest(newDigest().update(bytes));
}

export function formatSidecar({ headers, ...body }: Sidecar): string {
  return `${JSON.stringify({ format: FORMAT, version: SIDECAR_VERSION, ...body, headers: headers.flat })}\n`;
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
  const [expiresAt, outdatedAt, lastModified] = [data.expiresAt, data.outdatedAt, data.lastModified].map((time) =>
    typeof time === 'number' ? time : undefined,
  );
  const sent = new HeaderList(headers).endToEnd().without('content-length');
  return { size, modifiedAt, digest, tags, headers: sent, expiresAt, outdatedAt, lastModified };
}
