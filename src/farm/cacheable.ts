// Decides whether a request may use the cache. `cache/fill/storable.ts` decides the same for the render's answer.

import { fillKey } from '../cache/fill/fill.ts';
import { type Slot, slotFor } from '../cache/layout/slot.ts';
import { variantOf } from '../cache/store/variants.ts';
import type { CacheConfig, FarmConfig, GlobRule } from '../config/any/model.ts';
import { decodeEscapes } from '../http/escape.ts';
import type { Request } from '../http/message.ts';
import type { Reason } from '../http/request-notes.ts';
import { type CanonicalUrl, canonicalize, readingsOf } from '../http/url.ts';
import { allows, decidingRule } from '../pattern/rules.ts';
import type { RequestLine } from './access/filter.ts';

export type Cacheability =
  | { readonly cacheable: true; readonly slot: Slot; readonly rule: GlobRule | undefined }
  | { readonly cacheable: false; readonly reason: Reason; readonly rule?: GlobRule | undefined };

/** The parameters that are part of the cache key, in order of name. Undefined if any is neither that nor ignored. */
function keyOfQuery({ ignoreUrlParams, keyUrlParams }: CacheConfig, query: string): string | undefined {
  if (ignoreUrlParams.length === 0 && keyUrlParams.length === 0) return undefined;
  const keyed: { name: string; parameter: string }[] = [];
  for (const parameter of query.split('&')) {
    if (parameter === '' && query !== '') continue;
    const equals = parameter.indexOf('=');
    const written = equals < 0 ? parameter : parameter.slice(0, equals);
    // The render decodes the name, so `p%61ge` must not be ignored where `page` is not.
    const name = /[%+]/.test(written) ? decodeEscapes(written.replaceAll('+', ' ')) : written;
    if (allows(keyUrlParams, name)) keyed.push({ name, parameter });
    else if (!allows(ignoreUrlParams, written) || (name !== written && !allows(ignoreUrlParams, name)))
      return undefined;
  }
  if (keyed.length === 0) return '';
  // Repeats of one name keep their order, which may matter to the render.
  keyed.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return keyed.map(({ parameter }) => parameter).join('&');
}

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

/** What the rest of the request says against it. With a session manager, credentials are its business. */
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

/** The first parameter that is neither ignored nor part of the cache key. */
export function defeatingParameter(config: CacheConfig, query: string): string | undefined {
  const parameters = query.split('&').filter((parameter) => parameter !== '');
  return parameters.find((parameter) => keyOfQuery(config, parameter) === undefined)?.replace(/=.*/s, '');
}

/** `/stripIgnoredParams`, for a URL that is cacheable: all that is not part of the key goes. */
export function withoutIgnoredParameters(config: CacheConfig, url: CanonicalUrl): CanonicalUrl {
  if (!config.stripIgnoredParams || url.query === undefined) return url;
  const query = url.query
    .split('&')
    .filter((parameter) => keyOfQuery(config, parameter))
    .join('&');
  const stripped = canonicalize(query === '' ? url.path : `${url.path}?${query}`, url.target.length);
  return 'problem' in stripped ? url : stripped;
}

/** A render writes the visitor's host and scheme into its redirects. */
export function statusKey(slot: Slot, { headers, host, scheme }: Request): string {
  return `${fillKey(slot, headers)}\n${scheme} ${host.authority} ${headers.get('x-forwarded-proto') ?? ''} ${headers.get('x-forwarded-host') ?? ''}`;
}
