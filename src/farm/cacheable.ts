// Decides whether a request may use the cache. `cache/fill/storable.ts` decides the same for the render's answer.

import { type Slot, slotFor } from '../cache/layout/slot.ts';
import { variantOf } from '../cache/store/variants.ts';
import type { CacheConfig, FarmConfig, GlobRule } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';
import type { Reason } from '../http/reasons.ts';
import { readingsOf } from '../http/url.ts';
import { decidingRule } from '../pattern/rules.ts';
import type { RequestLine } from './access/filter.ts';
import { keyOfQuery } from './query.ts';

export type Cacheability =
  | { readonly cacheable: true; readonly slot: Slot; readonly rule: GlobRule | undefined }
  | { readonly cacheable: false; readonly reason: Reason; readonly rule?: GlobRule | undefined };

function uncacheable(reason: Reason, rule?: GlobRule): Cacheability {
  return { cacheable: false, reason, rule };
}

/** What the request line alone says about caching. */
export function judgeLine(config: CacheConfig, { method, url }: RequestLine): Cacheability {
  if (config.docroot === undefined) return uncacheable('no-docroot');
  if (method !== 'GET' && method !== 'HEAD') return uncacheable('method');
  const slot = slotFor(config, url);
  if (typeof slot === 'string') return uncacheable(slot);
  const key = url.query === undefined ? '' : keyOfQuery(config, url.query);
  if (key === undefined) return uncacheable('query');
  let first: GlobRule | undefined;
  for (const reading of readingsOf(url)) {
    const rule = decidingRule(config.rules, reading);
    if (!rule?.allow) return uncacheable('cache-rules', rule);
    first ??= rule;
  }
  // In the parameters of a persisted query `+` may stand for a blank, so it must not share a file with `%2B`.
  const parameters = url.path.includes('+') ? url.path.search(/;|%3b/i) : -1;
  const variant = parameters >= 0 && url.path.includes('+', parameters) ? `${url.path.slice(parameters)}?${key}` : key;
  return { cacheable: true, slot: variant === '' ? slot : variantOf(slot, variant), rule: first };
}

/**
 * Why the headers or the body prevent caching. With `/sessionmanagement`, the session decides about credentials
 * instead.
 */
export function judgeHeaders(farm: FarmConfig, { headers, body, purpose }: Request): Reason | undefined {
  // The render might act on a body, which is no part of the cache key.
  if (body !== undefined || purpose === 'websocket') return 'body';
  if (farm.cache.allowAuthorized || farm.sessionManagement) return undefined;
  if (headers.has('authorization')) return 'authorization';
  // Looser than any cookie parser, so that no spelling that the render accepts is missed.
  const cookies = headers.get('cookie');
  return cookies !== undefined && /(?:^|[;,\s])(?:authorization|login-token)\s*=/i.test(cookies)
    ? 'authorization'
    : undefined;
}
