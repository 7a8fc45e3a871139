// Decides whether a render's answer may be stored, and for how long.

import type { CacheConfig } from '../../config/any/model.ts';
import { keyHeaderOf } from '../../config/any/model.ts';
import { parseHttpDate } from '../../http/date.ts';
import { type HeaderList, isEventStream, listMembers } from '../../http/headers.ts';
import { bodyLength, type Reply } from '../../http/message.ts';
import type { Reason } from '../../http/reasons.ts';
import type { CacheClock } from '../cache-clock.ts';
import { parseTags } from '../flush/tags.ts';

const FORBIDDING = new Set(['no-cache', 'no-store', 'must-revalidate', 'private']);
const NEVER_STORED = new Set(['set-cookie', 'set-cookie2', 'date', 'dispatcher', 'content-range', 'content-encoding']);
/** What RFC 9111 makes of a lifetime too large to hold. */
const LONGEST_LIFETIME_SECONDS = 2 ** 31;

export interface Storable {
  readonly headers: HeaderList;
  readonly tags: readonly string[];
  readonly expiresAt: number | undefined;
}

/** A lifetime that cannot be read counts as none left. */
function lifetimeMs(headers: HeaderList, directives: readonly string[], now: number): number | undefined {
  for (const name of ['s-maxage=', 'max-age=']) {
    const seconds = directives.find((directive) => directive.startsWith(name))?.slice(name.length);
    if (seconds !== undefined)
      return Math.min(Number(seconds.replaceAll('"', '')) || 0, LONGEST_LIFETIME_SECONDS) * 1000;
  }
  return headers.has('expires') ? parseHttpDate(headers.get('expires')) - now || 0 : undefined;
}

function forbidsStoring(headers: HeaderList): boolean {
  return (
    listMembers(headers.get('cache-control')).some((directive) =>
      FORBIDDING.has(directive.split('=', 1).join().trimEnd()),
    ) ||
    listMembers(headers.get('pragma')).includes('no-cache') ||
    /no[-_]cache/i.test(headers.get('dispatcher') ?? '')
  );
}

/** What would be stored of a render's answer, or why nothing is. */
export function judgeResponse(
  config: CacheConfig,
  reply: Reply,
  startedAt: number,
  cacheClock: CacheClock,
): Storable | Reason {
  if (reply.status !== 200) return 'response-status';
  const verdict = judgeResponseHead(config, reply.headers, startedAt, cacheClock);
  return verdict !== 'response-no-cache' && bodyLength(reply.body) === 0 ? 'response-empty' : verdict;
}

export function judgeResponseHead(
  config: CacheConfig,
  headers: HeaderList,
  startedAt: number,
  cacheClock: CacheClock,
): Storable | Reason {
  const directives = listMembers(headers.get('cache-control'));
  if (forbidsStoring(headers)) return 'response-no-cache';
  const encoded = listMembers(headers.get('content-encoding')).some((coding) => coding !== 'identity');
  if (encoded || isEventStream(headers)) return 'response-encoded';

  const lifetime = config.enableTtl ? lifetimeMs(headers, directives, startedAt - cacheClock.aheadMs) : undefined;
  const expiresAt = lifetime === undefined ? undefined : startedAt + lifetime;
  if (expiresAt !== undefined && (lifetime === 0 || expiresAt <= cacheClock.now())) return 'response-expired';
  const kept = headers.filter(
    (key) =>
      key === 'content-type' ||
      (config.headers.includes(key) && !NEVER_STORED.has(key)) ||
      config.cdn.some((target) => keyHeaderOf(target) === key),
  );
  return { headers: kept, expiresAt, tags: parseTags(config.tagHeader && headers.get(config.tagHeader)) };
}
