import { memoizePerObject } from '../../base/memo.ts';
import { namesStatfile } from '../../cache/layout/slot.ts';
import type { FarmConfig, FilterRule } from '../../config/any/model.ts';
import { decodeEscapes } from '../../http/escape.ts';
import type { Request } from '../../http/message.ts';
import { hasOneReading, readingsOf } from '../../http/url.ts';
import { LiteralIndex } from '../../pattern/literal-index.ts';
import { type Decomposition, decompose, matchesParts } from '../../pattern/path-parts.ts';

export type RequestLine = Pick<Request, 'method' | 'protocol' | 'url'>;

export type FilterVerdict =
  | { readonly allowed: boolean; readonly by: 'rule'; readonly rule: FilterRule; readonly reading: string }
  | { readonly allowed: true; readonly by: 'no-filter'; readonly rule?: undefined }
  | { readonly allowed: false; readonly by: 'no-match'; readonly rule?: undefined; readonly reading: string }
  | { readonly allowed: false; readonly by: 'statfile'; readonly rule?: undefined };

/** A request line with one reading of its path, as filter rules see it. */
export class FilterSubject {
  private readonly parts: Decomposition;
  private spellings: readonly string[] | undefined;

  constructor(
    private readonly line: RequestLine,
    private readonly reading: string,
  ) {
    this.parts = decompose(reading);
  }

  matches(rule: FilterRule): boolean {
    const { line, reading, parts } = this;
    if (rule.query && line.url.query === undefined) return false;
    if (rule.method && !rule.method.matches(line.method)) return false;
    if (!matchesParts(rule, parts)) return false;
    if (rule.url && !rule.url.matches(reading)) return false;
    if (rule.protocol && !rule.protocol.matches(line.protocol)) return false;
    return (!rule.query && !rule.glob) || this.matchesWithQuery(rule);
  }

  private matchesWithQuery({ allow, query: pattern, glob }: FilterRule): boolean {
    const { method, protocol, url } = this.line;
    if (url.query === undefined) return glob?.matches(`${method} ${this.reading} ${protocol}`) ?? true;
    // The render decodes the query, so a denial must not be escaped by escaping it.
    this.spellings ??= /[%+]/.test(url.query)
      ? [url.query, decodeEscapes(url.query), decodeEscapes(url.query.replaceAll('+', ' '))]
      : [url.query];
    const queries = allow ? [url.query] : this.spellings;
    if (pattern && !queries.some((query) => pattern.matches(query))) return false;
    return !glob || queries.some((query) => glob.matches(`${method} ${this.reading}?${query} ${protocol}`));
  }
}

/** These fields all test parts of the path, so their literals must be in it. */
const filterIndexOf = memoizePerObject(
  (rules: readonly FilterRule[]) =>
    new LiteralIndex(
      rules.map(({ url, path, selectors, extension, suffix }) => ({
        literals: [url, path, selectors, extension, suffix].flatMap((pattern) => pattern?.literals ?? []),
      })),
    ),
);

function judgeReading(rules: readonly FilterRule[], line: RequestLine, reading: string): FilterVerdict {
  const subject = new FilterSubject(line, reading);
  const candidates = filterIndexOf(rules).candidates(reading);
  for (let at = candidates.length - 1; at >= 0; at--) {
    const rule = rules[candidates[at] ?? 0];
    if (rule && subject.matches(rule)) return { allowed: rule.allow, by: 'rule', rule, reading };
  }
  return { allowed: false, by: 'no-match', reading };
}

/** The last rule that matches decides, and every reading of the path must be allowed. */
export function applyFilter({ filter, cache }: FarmConfig, line: RequestLine): FilterVerdict {
  if (namesStatfile(cache, line.url)) return { allowed: false, by: 'statfile' };
  if (!filter) return { allowed: true, by: 'no-filter' };
  if (hasOneReading(line.url)) return judgeReading(filter, line, line.url.decodedPath);
  const verdicts = readingsOf(line.url).map((reading) => judgeReading(filter, line, reading));
  // If all are allowed, the last is named: it has no parameters, and is the resource that AEM serves.
  return verdicts.reduce((earlier, next) => (earlier.allowed ? next : earlier));
}
