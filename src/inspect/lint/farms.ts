// The checks of a farm's flushing, caching and reachability.

import { type DispatcherConfig, type FarmConfig, nameOf, type VirtualHost } from '../../config/any/model.ts';
import type { Diagnostics } from '../../config/diagnostics.ts';
import { chooseFarm } from '../../farm/choose.ts';
import { mayFlush } from '../../farm/flush.ts';
import { canonicalize } from '../../http/url.ts';
import { allows } from '../../pattern/rules.ts';
import { examplesOf, lintFilter, lintGlobRules } from './rules.ts';

/** Addresses reserved for documentation, which nobody would allow on purpose. */
export const OUTSIDE_ADDRESSES = ['203.0.113.99', '2001:db8::99'] as const;

const ANY_VANITY_PAGE = '/zq.html';

function lintFlushing({ cache }: FarmConfig, diagnostics: Diagnostics): void {
  const place = cache.places.allowedClients ?? cache.place;
  const stranger = OUTSIDE_ADDRESSES.find((address) => mayFlush(cache, address));
  const allowed = cache.allowedClients.filter(({ allow }) => allow);
  if (stranger) {
    const fix =
      'In /allowedClients, deny "*" and then allow the addresses of the AEM instances. An Apache rule for /dispatcher is not enough, since a flush is taken on any path.';
    diagnostics.warning(
      'flush-open',
      place,
      `anyone${stranger.includes(':') ? ' with an IPv6 address' : ''} can flush this cache`,
      fix,
    );
  } else if (allowed.length > 0 && allowed.every(({ pattern }) => !pattern.source.includes(':'))) {
    const fix = 'If AEM connects over IPv6, as "localhost" often does, allow that address too, such as "::1".';
    diagnostics.note('flush-ipv4-only', place, '/allowedClients lets only IPv4 addresses flush', fix);
  }
}

function isCachedUnchecked({ authChecker, cache }: FarmConfig, path: string): boolean {
  return authChecker?.filter !== undefined && !allows(authChecker.filter, path) && allows(cache.rules, path);
}

function lintCaching(farm: FarmConfig, diagnostics: Diagnostics): void {
  const { cache } = farm;
  const at = (name: string): FarmConfig['place'] => cache.places[name] ?? cache.place;
  for (const rules of [cache.rules, cache.invalidate, cache.allowedClients, cache.ignoreUrlParams, cache.keyUrlParams])
    lintGlobRules(rules, diagnostics);
  if (cache.allowAuthorized && farm.sessionManagement) {
    diagnostics.warning(
      'session-with-allow-authorized',
      at('allowAuthorized'),
      'Dispatcher ignores /sessionmanagement when /allowAuthorized is on; dispatchd still enforces it',
      'Set /allowAuthorized "0".',
    );
  } else if (cache.allowAuthorized && !farm.authChecker) {
    diagnostics.warning(
      'authorized-unchecked',
      at('allowAuthorized'),
      'a page that was rendered for one signed-in visitor is served to everyone',
      'Add an /auth_checker, or set /allowAuthorized "0".',
    );
  } else if (cache.allowAuthorized && farm.vanityUrls && isCachedUnchecked(farm, ANY_VANITY_PAGE)) {
    diagnostics.warning(
      'authorized-unchecked',
      farm.vanityUrls.place,
      'the /filter of /auth_checker leaves out vanity URLs, so a protected page that has one is cached for everyone',
      'Let that filter allow "*" and deny only what is public, or deny such URLs in the cache\'s /rules.',
    );
  }
  if (cache.headers.includes('set-cookie'))
    diagnostics.warning(
      'set-cookie-cached',
      at('headers'),
      "Set-Cookie is never stored: it would give one visitor's cookie to all",
      'Remove it from /headers.',
    );
  if (!cache.rules.some(({ allow }) => allow)) return;

  const goesStale = cache.invalidate.some(({ allow }) => allow);
  if (goesStale && (cache.statfilesLevel ?? 0) < 2) {
    diagnostics.warning(
      'statfileslevel-low',
      at('statfilesLevel'),
      'with /statfileslevel under 2, publishing any page outdates every site',
      'Set it to the depth of a site\'s or language\'s folder, such as "3".',
    );
  }
  if (goesStale && cache.gracePeriodSeconds === 0)
    diagnostics.note(
      'no-grace-period',
      at('gracePeriodSeconds'),
      'without /gracePeriod, every publish in a burst makes AEM render the pages again',
      'Add /gracePeriod "2".',
    );
  if (!cache.serveStaleOnError)
    diagnostics.note(
      'no-stale-on-error',
      at('serveStaleOnError'),
      'when the renders fail, visitors get errors although the cache holds older copies',
      'Add /serveStaleOnError "1".',
    );
  if (cache.ignoreUrlParams.length === 0)
    diagnostics.note(
      'no-ignored-params',
      at('ignoreUrlParams'),
      'any query, such as ?utm_source=mail, bypasses the cache',
      'List such parameters in /ignoreUrlParams.',
    );
}

/** The farms that requests made for an entry go to. Empty if no such request could be made up. */
function farmsReachedBy(config: DispatcherConfig, entry: VirtualHost): FarmConfig[] {
  const [name] = examplesOf(entry.host);
  const url = canonicalize(entry.path ? (examplesOf(entry.path)[0] ?? '') : '/zq');
  if (name === undefined || 'problem' in url) return [];
  const host = { authority: name, name, port: Number(entry.port ? examplesOf(entry.port).at(-1) : 8765) };
  return (['http', 'https'] as const).map((scheme) => chooseFarm(config, { host, scheme, url }).farm);
}

function lintFarmChoice(config: DispatcherConfig, isFallbackChosen: boolean, diagnostics: Diagnostics): void {
  const { farms, fallback } = config;
  const fallsBack = !farms.some(({ virtualHosts }) =>
    virtualHosts.some(({ host }) => host.matches('unlisted.invalid')),
  );
  for (const [index, farm] of farms.entries()) {
    if (farms.findIndex(({ label }) => label === farm.label) < index) {
      diagnostics.warning(
        'farm-name-repeated',
        farm.place,
        `there is another farm named ${farm.label}, so logs and metrics cannot tell them apart`,
        'Rename one.',
      );
    }
    const isShadowed = farm.virtualHosts
      .map((entry) => farmsReachedBy(config, entry))
      .every((reached) => reached.length > 0 && !reached.includes(farm));
    if (isShadowed && !(fallsBack && farm === fallback)) {
      diagnostics.warning(
        'farm-unreachable',
        farm.place,
        `no request can reach ${farm.label}`,
        'Farms are tried from the bottom up: list its hosts, and put it below any farm with "*".',
      );
    }
  }
  if (fallsBack && farms.length > 1 && !isFallbackChosen) {
    const message = `a host that no farm lists goes to ${nameOf(fallback)}; Dispatcher's manual says the first farm, and its Apache module takes the last`;
    diagnostics.warning(
      'fallback-farm',
      fallback.place,
      message,
      'Choose with --fallback-farm, or give the topmost farm the host "*".',
    );
  }
}

/** The comments in Adobe's sample call such a path a prefix, while its manual ends it with a star. */
function lintEntryPaths({ virtualHosts }: FarmConfig, diagnostics: Diagnostics): void {
  for (const { text, path, place } of virtualHosts) {
    if (!path || /[*.]/.test(path.source)) continue;
    const message = `"${text}" takes only that path, and nothing below it`;
    diagnostics.warning('virtualhost-path-exact', place, message, 'If it is meant as a prefix, end it with a star.');
  }
}

export function lintFarms(config: DispatcherConfig, isFallbackChosen: boolean, diagnostics: Diagnostics): void {
  lintFarmChoice(config, isFallbackChosen, diagnostics);
  for (const farm of config.farms) {
    lintEntryPaths(farm, diagnostics);
    lintFilter(farm, diagnostics);
    if (farm.cache.docroot === undefined) continue;
    lintFlushing(farm, diagnostics);
    lintCaching(farm, diagnostics);
  }
}
