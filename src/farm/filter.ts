import { namesStatfile } from '../cache/store/slot.ts';
import type { FarmConfig, FilterRule } from '../config/any/model.ts';
import { decodeEscapes } from '../http/escape.ts';
import type { Request } from '../http/message.ts';
import { type Decomposition, decompose, readingsOf } from '../http/url.ts';
import type { Pattern } from '../pattern/pattern.ts';

export type RequestLine = Pick<Request, 'method' | 'protocol' | 'url'>;

export type FilterVerdict =
  | { readonly allowed: boolean; readonly by: 'rule'; readonly rule: FilterRule; readonly reading: string }
  | { readonly allowed: true; readonly by: 'no-filter'; readonly rule?: undefined }
  | { readonly allowed: false; readonly by: 'no-match'; readonly rule?: undefined; readonly reading: string }
  | { readonly allowed: false; readonly by: 'statfile'; readonly rule?: undefined };

/** A part that is absent matches only a pattern that asks for nothing: the glob `*` does not. */
function matchesPart(pattern: Pattern, part: string): boolean {
  return part === '' && pattern.kind === 'glob' ? pattern.source === '' : pattern.matches(part);
}

function matchesSelectors(pattern: Pattern, { selectors }: Decomposition): boolean {
  if (selectors.length === 0) return matchesPart(pattern, '');
  return selectors.some((selector) => pattern.matches(selector)) || pattern.matches(selectors.join('.'));
}

/** The test of a rule against one reading of the path. */
export function ruleMatcher({ method, protocol, url }: RequestLine, reading: string): (rule: FilterRule) => boolean {
  const parts = decompose(reading);
  const written = url.query === undefined ? [] : [url.query];
  // The render decodes the query, so a denial must not be escaped by escaping it.
  const everySpelling = [
    ...new Set(written.flatMap((query) => [query, decodeEscapes(query), decodeEscapes(query.replaceAll('+', ' '))])),
  ];
  return (rule) => {
    if (rule.method && !rule.method.matches(method)) return false;
    if (rule.extension && !matchesPart(rule.extension, parts.extension)) return false;
    if (rule.url && !rule.url.matches(reading)) return false;
    if (rule.path && !rule.path.matches(parts.path)) return false;
    if (rule.selectors && !matchesSelectors(rule.selectors, parts)) return false;
    if (rule.suffix && !matchesPart(rule.suffix, parts.suffix)) return false;
    if (rule.protocol && !rule.protocol.matches(protocol)) return false;
    const queries = rule.allow ? written : everySpelling;
    const { query: queryPattern, glob } = rule;
    if (queryPattern && !queries.some((query) => queryPattern.matches(query))) return false;
    if (!glob) return true;
    if (queries.length === 0) return glob.matches(`${method} ${reading} ${protocol}`);
    return queries.some((query) => glob.matches(`${method} ${reading}?${query} ${protocol}`));
  };
}

/** The last rule that matches decides, and every reading of the path must be allowed. */
export function applyFilter({ filter, cache }: FarmConfig, line: RequestLine): FilterVerdict {
  if (namesStatfile(cache, line.url)) return { allowed: false, by: 'statfile' };
  if (!filter) return { allowed: true, by: 'no-filter' };
  const verdicts = readingsOf(line.url).map((reading): FilterVerdict => {
    const rule = filter.findLast(ruleMatcher(line, reading));
    return rule ? { allowed: rule.allow, by: 'rule', rule, reading } : { allowed: false, by: 'no-match', reading };
  });
  return verdicts.reduce((first, next) => (first.allowed && !next.allowed ? next : first));
}
