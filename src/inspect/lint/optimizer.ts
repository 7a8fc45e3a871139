// The advice of Adobe's Dispatcher Optimizer Tool that the other checks do not already give.
import type { FarmConfig } from '../../config/any/model.ts';
import type { Diagnostics } from '../../config/diagnostics.ts';
import type { HttpdConfig } from '../../config/httpd/project.ts';
import { type CompiledConfiguration, farmsOf } from '../../load/load.ts';
import { filterGet } from './rules.ts';

/** One URL for each deny that the archetype's filter has. */
const DENIED_BY_DEFAULT = [
  '/content/page.infinity.json',
  '/content/page.html?debug=layout',
  '/content/page.html?wcmmode=edit',
];
const DENIED_ON_MANAGED_SERVICES = ['/content/ams/healthcheck/regent.html', '/content/regent.html'];

function lintFarm(farm: FarmConfig, isCloud: boolean, diagnostics: Diagnostics): void {
  const { cache, place } = farm;
  const [first] = cache.ignoreUrlParams;
  if (first && !(first.allow && first.pattern.source === '*')) {
    const fix = 'Start /ignoreUrlParams by allowing "*", and then deny the parameters that pages read.';
    diagnostics.note(
      'ignored-params-listed',
      cache.places.ignoreUrlParams ?? place,
      'any parameter that is not listed bypasses the cache',
      fix,
    );
  }
  if (cache.gracePeriodSeconds === 1)
    diagnostics.note(
      'no-grace-period',
      cache.places.gracePeriodSeconds ?? place,
      'a grace period of 1 s is too short for a burst of publishes',
      'Set /gracePeriod "2".',
    );
  const open = [...DENIED_BY_DEFAULT, ...(isCloud ? [] : DENIED_ON_MANAGED_SERVICES)].filter(
    (url) => filterGet(farm, url).allowed,
  );
  if (open.length > 0)
    diagnostics.note(
      'default-deny-missing',
      place,
      `the filter allows URLs that Adobe's default filter denies: ${open.join(', ')}`,
      "Include Adobe's filter rules, and keep its denies after your allows.",
    );
  for (const [field, url, code] of [
    ['suffix', '/content/page.html/zq.html', 'any-suffix'],
    ['selectors', '/content/page.zq.html', 'any-selector'],
  ] as const) {
    const fix = `Add { /type "deny" /url "/content*" /${field} "*" }, and then allow those that the site uses.`;
    if (filterGet(farm, url).allowed)
      diagnostics.note(code, place, `anyone can fill the cache with made-up URLs such as ${url}`, fix);
  }
}

export function lintAsOptimizer(
  configuration: CompiledConfiguration,
  { directives, isCloud }: HttpdConfig,
  diagnostics: Diagnostics,
): void {
  for (const farm of farmsOf(configuration)) {
    if (farm.renders.length > 0 && !/author/i.test(farm.label)) lintFarm(farm, isCloud, diagnostics);
  }
  const sections = directives
    .filter(({ name }) => /^VirtualHost$/i.test(name))
    .flatMap(({ children = [] }) => children);
  for (const { children = [] } of sections.filter(
    ({ name, text }) => /^Directory$/i.test(name) && /^"?\/"?$/.test(text.trim()),
  )) {
    const granted = children.find(({ name, text }) => /^Require all granted$/i.test(`${name} ${text.trim()}`));
    if (granted)
      diagnostics.warning(
        'root-granted',
        granted.place,
        'this grants access to the whole file system',
        'Move it to the <Directory> of the docroot.',
      );
  }
}
