// What an operator may overlook in a reload that succeeds.

import { type CacheConfig, type FarmConfig, nameOf } from '../config/any/model.ts';
import { ruleText } from '../pattern/rules.ts';

/** The properties whose change can make a stored page wrong, but does not make the docroot stale. */
const SHAPE_STORED_PAGES: Readonly<Record<string, (cache: CacheConfig) => string>> = {
  '/enableTTL': ({ enableTtl }) => `${enableTtl}`,
  '/headers': ({ headers }) => headers.toSorted().join(),
  '/ignoreUrlParams': ({ ignoreUrlParams }) => ignoreUrlParams.map(ruleText).join('\n'),
  '/invalidate': ({ invalidate }) => invalidate.map(ruleText).join('\n'),
  '/vary': ({ vary }) => vary.toSorted().join(),
};

function warningsFor(before: FarmConfig, after: FarmConfig): string[] {
  const name = nameOf(after);
  const warnings =
    before.filter && !after.filter ? [`farm ${name} no longer has a /filter, so it allows everything`] : [];
  if (after.cache.docroot === undefined || after.cache.docroot !== before.cache.docroot) return warnings;
  const changed = Object.entries(SHAPE_STORED_PAGES)
    .filter(([, textOf]) => textOf(before.cache) !== textOf(after.cache))
    .map(([property]) => property);
  if (changed.length === 0) return warnings;
  const advice = 'if pages that were stored before no longer fit, send a Delete';
  return [...warnings, `farm ${name} has a change in ${changed.join(', ')}; ${advice}`];
}

export function reloadWarnings(before: readonly FarmConfig[], after: readonly FarmConfig[]): string[] {
  return after.flatMap((farm) => {
    const earlier = before.filter((other) => nameOf(other) === nameOf(farm));
    // Farms may share a name, and then it is enough that one of them was like this one.
    const candidates = earlier.map((other) => warningsFor(other, farm));
    return candidates.toSorted((a, b) => a.length - b.length)[0] ?? [];
  });
}
