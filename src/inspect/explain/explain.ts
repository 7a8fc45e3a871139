import { type Clock, systemClock } from '../../base/clock.ts';
import { CacheClock } from '../../cache/cache-clock.ts';
import { resumeCacheClock } from '../../cache/clock-mark.ts';
import { orderOf, planFlush } from '../../cache/flush/plan.ts';
import { SurrogateKeys } from '../../cache/flush/surrogate-keys.ts';
import { packTags, unpackTags } from '../../cache/flush/tags.ts';
import type { Slot } from '../../cache/layout/slot.ts';
import { cacheName } from '../../cache/layout/slot.ts';
import { isTagged } from '../../cache/store/freshness.ts';
import { Store } from '../../cache/store/store.ts';
import type { FilterRule } from '../../config/any/model.ts';
import { type Block, type DispatcherConfig, type FarmConfig, FILTER_FIELDS, nameOf } from '../../config/any/model.ts';
import type { Place } from '../../config/diagnostics.ts';
import { FilterSubject } from '../../farm/access/filter.ts';
import { isVanityUrl, savedVanityUrls } from '../../farm/access/vanity.ts';
import { judgeHeaders } from '../../farm/cacheable.ts';
import { CdnHeaders } from '../../farm/cdn-headers.ts';
import type { FarmChoice } from '../../farm/choose.ts';
import { decide } from '../../farm/decide.ts';
import { isFlush, mayFlush } from '../../farm/flush.ts';
import { defeatingParameter, withoutIgnoredParameters } from '../../farm/query.ts';
import { mayKeepStatuses } from '../../farm/status-ttl.ts';
import { bytesToText } from '../../http/escape.ts';
import type { Request } from '../../http/message.ts';
import { actionOf, causeOf, type Reason } from '../../http/reasons.ts';
import { decompose } from '../../http/url.ts';
import type { CompiledConfiguration } from '../../load/load.ts';
import type { Destination } from '../../site/mapping.ts';
import { SERVER_NAME } from '../../site/urls.ts';
import { locate, type SimulatedRequest } from '../ask/locate.ts';
import { OfflineResponder, sessionObjection } from '../ask/offline.ts';
import type { ExplainedCache, ExplainedRule, Explanation, SourceLine } from './explanation.ts';

const NOTHING_YET = {
  status: null,
  virtualHost: null,
  steps: [],
  passedOver: [],
  keptStatuses: {},
  fillTarget: null,
  surrogateKeys: [],
  nearestAllow: null,
  uncachedParameter: null,
  responseHeaders: [],
  farm: null,
  farmReason: null,
  target: null,
  parts: null,
  matchedRules: [],
  allowed: false,
  rule: null,
  cacheable: false,
  cacheRule: null,
  cache: null,
} as const;
/** The memory of a store that looks up a single entry. */
const LOOKUP_MEMORY_BYTES = 1024 * 1024;

const lineOf = ({ file, line }: Place): SourceLine => ({ file, line });
const ruleOf = (rule: Block & { readonly allow: boolean }): ExplainedRule => ({
  label: rule.label,
  type: rule.allow ? 'allow' : 'deny',
  ...lineOf(rule.place),
});

function whyFarm(choice: FarmChoice): string {
  if (choice.by === 'fallback') return 'no farm lists this host, and it is the fallback';
  return `its /virtualhosts entry "${choice.entry.text}" ${choice.by === 'host' ? 'matches the host, and no entry matches in full' : 'matches'}`;
}

function plannedPath({ placement }: Store, docroot: string, key: string): string | undefined {
  try {
    return placement.locate(docroot, key)?.path;
  } catch {
    // Whoever runs this may not be allowed to read the docroot.
    return undefined;
  }
}

function lookOnDisk(slot: Slot, { headers }: Request, clock: Clock): { cache: ExplainedCache; reason: Reason } {
  const cacheClock = new CacheClock(clock);
  resumeCacheClock(cacheClock, slot.docroot);
  const store = new Store(cacheClock, LOOKUP_MEMORY_BYTES);
  const found = store.lookUp(slot, headers);
  const entry = 'entry' in found ? found.entry : undefined;
  const tags = entry && isTagged(slot, entry) ? unpackTags(entry.tags) : [];
  const { docroot, key, file, variantKey } = store.variants.currentFor(slot, headers);
  const { statfiles } = store.freshness.governingStatfilesOf(slot);
  const statfile = store.freshness.statfiles.nearest(statfiles, cacheClock.now()) ?? statfiles[0];
  const cache: ExplainedCache = {
    file: entry?.path ?? plannedPath(store, docroot, key) ?? file,
    variant: variantKey.trim().replaceAll('\n', ' ') || null,
    statfile: tags.length > 0 ? null : (statfile?.path ?? null),
    tags,
    state: entry ? (found.reason === 'cached' ? 'fresh' : 'stale') : found.state === 'absent' ? 'absent' : 'obstructed',
    size: entry?.size ?? null,
    fetchedAt: entry ? new Date(entry.fetchedAt).toISOString() : null,
  };
  return { cache, reason: found.reason };
}

/** Of the allow rules that fail in one property and would otherwise win, the one that says most about this URL. */
function nearestAllow(
  { filter = [] }: FarmConfig,
  winner: FilterRule | undefined,
  subject: FilterSubject,
): Explanation['nearestAllow'] {
  const candidates = filter.slice(winner ? filter.indexOf(winner) + 1 : 0).flatMap((rule) => {
    const written = rule.allow && !subject.matches(rule) ? FILTER_FIELDS.filter((field) => rule[field]) : [];
    const property = written.find((field) => subject.matches({ ...rule, [field]: undefined }));
    const matched = written.filter((field) => field !== property && field !== 'method' && field !== 'protocol');
    // Where a rule applies counts for more than the types that it lists.
    const score = matched.reduce(
      (sum, field) =>
        sum + (field === 'url' || field === 'path' ? (rule[field]?.source.replace(/\W/g, '').length ?? 0) : 1),
      0,
    );
    return property && score > 0 ? [{ rule, property, score }] : [];
  });
  const [best] = candidates.sort((a, b) => b.score - a.score);
  return best
    ? { ...ruleOf(best.rule), property: best.property, pattern: best.rule[best.property]?.source ?? '' }
    : null;
}

function describeCaching(reason: Reason): string {
  const [kind, why = 'it is not in the cache yet'] = [actionOf(reason), causeOf(reason)];
  if (kind === 'cached') return `It is served from the cache${reason === 'cached' ? '' : `, although ${why}`}.`;
  if (kind !== 'caching') return `A render answers it, and the answer is not cached: ${why}.`;
  return `A render answers it (${why}). The answer is then cached, unless its status is not 200 or its headers forbid that.`;
}

/** What a flush does beyond what Dispatcher's would. */
function describeFlush({ farms }: DispatcherConfig, farm: FarmConfig, request: Request): string {
  const order = orderOf(request.headers);
  const plan =
    'problem' in order
      ? undefined
      : planFlush(
          farm.cache,
          order,
          [],
          farms.map(({ cache }) => cache),
        );
  if (!plan) return '';
  const trees = plan.outdated.map(({ path }) => path || '/');
  const keys = farm.cache.cdn.length > 0 ? new SurrogateKeys(nameOf(farm), farm.cache).purgedBy(plan) : [];
  return [
    trees.length > 0 && ` /flushRules outdate ${trees.join(', ')}.`,
    keys.length > 0 && ` The CDN is purged of ${keys.join(' ')}.`,
    ' To list the files, use flush --dry-run.',
  ]
    .filter(Boolean)
    .join('');
}

type DestinationDetails = Omit<Explanation, 'url' | 'method' | 'virtualHost' | 'steps'>;

function explainFarm(config: DispatcherConfig, request: Request, clock: Clock): DestinationDetails {
  const { choice, filter, caching, isProtected } = decide(config, request);
  const { farm } = choice;
  const chosen = { ...NOTHING_YET, farm: nameOf(farm), farmReason: whyFarm(choice), target: request.url.target };
  if (isFlush(request)) {
    const allowed = mayFlush(farm.cache, request.client);
    const summary = `It is a flush, which /allowedClients ${allowed ? 'allows' : 'refuses'} from ${request.client}.${allowed ? describeFlush(config, farm, request) : ''}`;
    return {
      ...chosen,
      allowed,
      status: allowed ? null : 403,
      destination: allowed ? 'flush' : 'refused',
      reason: 'flush',
      summary,
    };
  }
  const reading = 'reading' in filter ? filter.reading : request.url.decodedPath;
  const isVanity =
    !filter.allowed &&
    filter.by !== 'statfile' &&
    farm.vanityUrls !== undefined &&
    isVanityUrl(savedVanityUrls(farm.vanityUrls), request);
  const filtered = {
    ...chosen,
    parts: decompose(reading),
    matchedRules: (farm.filter ?? []).filter((rule) => new FilterSubject(request, reading).matches(rule)).map(ruleOf),
    rule: filter.rule ? ruleOf(filter.rule) : null,
    allowed: filter.allowed || isVanity,
  };
  if (!filtered.allowed) {
    const why =
      filter.by === 'statfile'
        ? 'a statfile is never served'
        : filter.rule
          ? `${filter.rule.label || 'a rule'} denies it`
          : 'no filter rule matches';
    const other = reading === request.url.decodedPath ? '' : `, when it is read as ${reading}`;
    return {
      ...filtered,
      nearestAllow:
        filter.by === 'statfile' ? null : nearestAllow(farm, filter.rule, new FilterSubject(request, reading)),
      status: 404,
      destination: 'refused',
      reason: 'denied',
      summary: `404: ${why}${other}.`,
    };
  }

  const objection = caching.cacheable
    ? (judgeHeaders(farm, request) ?? sessionObjection(farm, request, clock))
    : caching.reason;
  const onDisk = caching.cacheable ? lookOnDisk(caching.slot, request, clock) : undefined;
  const reason = objection ?? onDisk?.reason ?? 'absent';
  const fillTarget = withoutIgnoredParameters(farm.cache, request.url).target;
  const sources = {
    statfiles: [onDisk?.cache.statfile ?? []].flat(),
    tags: packTags(onDisk?.cache.tags ?? []),
    isComposed: false,
  };
  const isHit = actionOf(reason) === 'cached';
  const notes = [isVanity && ' It is a vanity URL.', isHit && isProtected && ' The auth checker is asked first.']
    .filter(Boolean)
    .join('');
  return {
    ...filtered,
    cacheable: actionOf(reason) !== 'not cacheable',
    cacheRule: caching.rule ? ruleOf(caching.rule) : null,
    cache: onDisk?.cache ?? null,
    keptStatuses: objection || !mayKeepStatuses(farm, isProtected) ? {} : Object.fromEntries(farm.cache.statusTtl),
    fillTarget: !objection && fillTarget !== request.url.target ? fillTarget : null,
    surrogateKeys:
      farm.cache.cdn.length > 0
        ? new CdnHeaders(farm, new CacheClock(clock)).keysFor(cacheName(request.url.path), sources).split(' ')
        : [],
    destination: isHit ? 'cache' : 'render',
    reason,
    uncachedParameter: (reason === 'query' && defeatingParameter(farm.cache, request.url.query ?? '')) || null,
    summary: describeCaching(reason) + notes,
  };
}

function explainElsewhere(destination: Exclude<Destination, { kind: 'farm' }>): DestinationDetails {
  const base = { ...NOTHING_YET, reason: 'no-farm' } as const;
  if (destination.kind === 'proxy') {
    const target = destination.origin + destination.target;
    return {
      ...base,
      allowed: true,
      target,
      destination: 'proxy',
      summary: `It is proxied to ${target}, past the filter and the cache.`,
    };
  }
  if (destination.kind !== 'stop')
    return {
      ...base,
      allowed: true,
      destination: 'file',
      summary: "It is answered without a farm: the handler here is not Dispatcher's.",
    };
  const { status, location } = destination;
  if (location === undefined)
    return {
      ...base,
      status,
      destination: 'refused',
      summary: `${status}: the Apache configuration answers it, before any farm is chosen.`,
    };
  return {
    ...base,
    status,
    target: bytesToText(location),
    destination: 'redirect',
    summary: `${status}: it is redirected to ${bytesToText(location)}.`,
  };
}

/** What the server would do with a request now, and why. It reads the docroot, changes nothing, and asks no render. */
export async function explainRequest(
  configuration: CompiledConfiguration,
  question: SimulatedRequest,
  clock: Clock = systemClock,
): Promise<Explanation> {
  const asked = { url: question.url, method: question.method ?? 'GET' };
  const located = await locate(configuration, question, clock.now());
  if ('problem' in located) {
    return {
      ...asked,
      ...NOTHING_YET,
      status: located.status,
      destination: 'refused',
      reason: 'invalid',
      summary: `${located.status}: ${located.problem}.`,
    };
  }
  const { host, steps, destination } = located;
  const { headers } = await new OfflineResponder(configuration, clock).answer(question);
  return {
    ...asked,
    ...(destination.kind === 'farm'
      ? explainFarm(destination.config, destination.request, clock)
      : explainElsewhere(destination)),
    virtualHost: host?.place ? { name: host.scope.get(SERVER_NAME).name, ...lineOf(host.place) } : null,
    passedOver: steps.flatMap(({ isPassedOver, text, place }) =>
      isPassedOver && place ? [{ text: bytesToText(text), ...lineOf(place) }] : [],
    ),
    responseHeaders: headers.fields.map(({ name, value }) => [name, bytesToText(value)]),
    steps: steps
      .filter(({ isPassedOver }) => !isPassedOver)
      .map(({ kind, text, place }) => ({
        kind,
        text: bytesToText(text),
        file: place?.file ?? null,
        line: place?.line ?? null,
      })),
  };
}
