import type { ExplainedRule, Explanation } from './explanation.ts';

export interface ExplanationLine {
  readonly topic: string;
  readonly text: string;
  /** `file:line`, or empty. */
  readonly place: string;
  readonly tone: 'plain' | 'good' | 'bad' | 'faint';
}

/** An explanation in the order in which things happen, for the terminal and the status page alike. */
export function explanationLines(explanation: Explanation, shorten: (path: string) => string): ExplanationLine[] {
  const { virtualHost, steps, farm, parts, matchedRules, rule, cacheRule, cache } = explanation;
  const lines: ExplanationLine[] = [];
  const add = (
    topic: string,
    text: string,
    at?: { file: string | null; line: number | null },
    tone: ExplanationLine['tone'] = 'plain',
  ): void => {
    lines.push({ topic, text, place: at?.file ? `${shorten(at.file)}:${at.line}` : '', tone });
  };
  const addRule = (topic: string, each: ExplainedRule, note: string, wins: boolean): void =>
    add(topic, `${each.type} ${each.label}${note}`, each, wins ? (each.type === 'allow' ? 'good' : 'bad') : 'faint');

  add('Request', `${explanation.method} ${explanation.url}`);
  if (virtualHost) add('Virtual host', virtualHost.name, virtualHost);
  for (const step of steps)
    add(
      step.kind.replace(/^./, (first) => first.toUpperCase()),
      step.text,
      step,
    );
  for (const each of explanation.passedOver) add('Rule skipped', each.text, each, 'faint');
  if (farm !== null) add('Farm', `${farm}: ${explanation.farmReason}`);
  if (parts) {
    const named = Object.entries({ ...parts, selectors: parts.selectors.join(', ') }).filter(
      ([, value]) => value !== '',
    );
    add('URL', named.map((part) => part.join(' ')).join('; '));
    if (matchedRules.length === 0) add('Filter', explanation.allowed ? 'no rule stands in its way' : 'no rule matches');
  }
  for (const [index, each] of matchedRules.entries()) {
    const wins = rule !== null && index === matchedRules.length - 1;
    addRule('Filter', each, wins ? ' wins' : ' matches', wins);
  }
  const { nearestAllow: near, uncachedParameter } = explanation;
  if (near) addRule('Filter', near, ` would match, but for its /${near.property} "${near.pattern}"`, false);
  if (uncachedParameter !== null)
    add(
      'Query',
      `the parameter "${uncachedParameter}" is not in /ignoreUrlParams, so it bypasses the cache`,
      undefined,
      'bad',
    );
  if (cacheRule) addRule('Cache rule', cacheRule, '', true);
  if (cache) {
    add('File', shorten(cache.file));
    if (cache.variant !== null) add('Variant', cache.variant);
    if (cache.tags.length > 0) add('Tags', cache.tags.join(' '));
    else add('Statfile', cache.statfile === null ? 'none: /invalidate does not cover it' : shorten(cache.statfile));
    add(
      'On disk',
      cache.size === null ? cache.state : `${cache.state}, ${cache.size} bytes, fetched ${cache.fetchedAt}`,
    );
  }
  const kept = Object.entries(explanation.keptStatuses).map(([status, seconds]) => `${status} for ${seconds} s`);
  if (explanation.fillTarget !== null) add('Fetched as', explanation.fillTarget);
  if (kept.length > 0) add('Also kept', kept.join(', '));
  if (explanation.surrogateKeys.length > 0) add('CDN keys', explanation.surrogateKeys.join(' '));
  const isRefused = explanation.destination === 'refused';
  for (const [name, value] of explanation.responseHeaders) {
    // The type of an error page says nothing about the rules.
    if (!isRefused || name !== 'Content-Type') add('Headers', `${name}: ${value}`);
  }
  add('Result', explanation.summary, undefined, isRefused ? 'bad' : 'good');
  return lines;
}
