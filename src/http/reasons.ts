// Why a request was, or was not, answered from the cache. Headers, logs, metrics and `explain` all use this list.

/** What the cache did: served a copy, fetched and stored one, or passed the request on. */
type CacheAction = 'cached' | 'caching' | 'not cacheable';

/** The `X-Cache-Info` text of each reason. It starts with the action, which decides what `explain` and `test` report. */
export const REASONS = {
  cached: 'cached',
  grace: 'cached: stale within the grace period',
  'stale-on-error': 'cached: stale because the render failed',
  revalidating: 'cached: stale while it is fetched again',
  'kept-status': 'cached: status kept by /statusTTL',
  absent: 'caching',
  statfile: 'caching: stat file is more recent',
  expired: 'caching: expired',
  tag: 'caching: a tag was flushed',
  'flush-rule': 'caching: a flush rule outdated it',
  'missed-flushes': 'caching: flushes may have been missed',
  banned: 'caching: stored under another configuration',
  'no-docroot': 'not cacheable: no document root',
  'path-too-long': 'not cacheable: cache file path too long',
  'no-extension': 'not cacheable: request URL has no extension',
  method: "not cacheable: request wasn't a GET or HEAD",
  body: 'not cacheable: request has a body or asks for an upgrade',
  query: 'not cacheable: request contained a query string',
  'no-credential': "not cacheable: session manager didn't authenticate",
  'no-session': 'not cacheable: session not valid',
  authorization: 'not cacheable: request contains authorization',
  obstructed: 'not cacheable: a file or link is in the way',
  'trailing-slash': 'not cacheable: request URL has a trailing slash',
  'cache-rules': 'not cacheable: request URL not in cache rules',
  'reserved-name': 'not cacheable: request URL names a file of the cache itself',
  'auth-checker': 'not cacheable: authorization checker denied access',
  'response-no-cache': 'not cacheable: response contains no_cache',
  'response-empty': 'not cacheable: response content length is zero',
  'response-status': 'not cacheable: response status is not 200',
  'response-expired': 'not cacheable: response has already expired',
  'response-encoded': 'not cacheable: response is encoded or an event stream',
  'head-miss': 'not cacheable: HEAD of a file that is not cached',
  'range-miss': 'not cacheable: range of a file that is still being fetched',
  'farm-superseded': 'not cacheable: a reload has changed the farm',
} as const satisfies Record<string, CacheAction | `${CacheAction}: ${string}`>;

export type Reason = keyof typeof REASONS;

export function actionOf(reason: Reason): CacheAction {
  const text = REASONS[reason];
  return text.startsWith('cached') ? 'cached' : text.startsWith('caching') ? 'caching' : 'not cacheable';
}

/** The text after the action. Undefined for a plain hit or miss. */
export function causeOf(reason: Reason): string | undefined {
  return /: (.*)/.exec(REASONS[reason])?.[1];
}
