// What `explain --json` prints. Fields are only ever added.

import type { Place } from '../../config/diagnostics.ts';

export interface SourceLine {
  readonly file: string;
  readonly line: number;
}

export interface ExplainedRule extends SourceLine {
  readonly label: string;
  readonly type: 'allow' | 'deny';
}

export interface ExplainedCache {
  readonly file: string;
  /** The parameters and headers that are part of its key. */
  readonly variant: string | null;
  /** Null if `/invalidate` does not cover the file, or it has tags. */
  readonly statfile: string | null;
  readonly tags: readonly string[];
  readonly state: 'fresh' | 'stale' | 'absent' | 'obstructed';
  readonly size: number | null;
  readonly fetchedAt: string | null;
}

export interface Explanation {
  readonly url: string;
  readonly method: string;
  readonly destination: 'cache' | 'render' | 'flush' | 'redirect' | 'proxy' | 'file' | 'refused';
  /** One sentence, for people. */
  readonly summary: string;
  /** Set when the status is known without asking anyone. */
  readonly status: number | null;
  readonly virtualHost: (SourceLine & { readonly name: string }) | null;
  /** Each rewrite, alias, redirect or access rule that acted, in order. */
  readonly steps: readonly {
    readonly kind: string;
    readonly text: string;
    readonly file: string | null;
    readonly line: number | null;
  }[];
  /** Each rewrite rule whose pattern matched and whose condition failed. */
  readonly passedOver: readonly (SourceLine & { readonly text: string })[];
  readonly farm: string | null;
  readonly farmReason: string | null;
  /** The URL that the farm gets, or that a redirect or proxy leads to. */
  readonly target: string | null;
  readonly parts: {
    readonly path: string;
    readonly selectors: readonly string[];
    readonly extension: string;
    readonly suffix: string;
  } | null;
  readonly matchedRules: readonly ExplainedRule[];
  readonly allowed: boolean;
  /** The filter rule that won. */
  readonly rule: ExplainedRule | null;
  /** For a denied request: an allow rule that fails in only one of its properties. */
  readonly nearestAllow: (ExplainedRule & { readonly property: string; readonly pattern: string }) | null;
  /** The first parameter of the query that keeps the answer from being cached. */
  readonly uncachedParameter: string | null;
  /** What the visitor gets, if the render answers 200 with nothing but a type. */
  readonly responseHeaders: readonly (readonly [name: string, value: string])[];
  /** As far as the request decides it; the render's answer may still forbid it. */
  readonly cacheable: boolean;
  /** A reason from docs/caching.md, or `denied`, `flush`, `no-farm` or `invalid`. */
  readonly reason: string;
  /** The statuses besides 200 that `/statusTTL` would keep, with their seconds. */
  readonly keptStatuses: Readonly<Record<number, number>>;
  /** What a fill asks the render for, if `/stripIgnoredParams` makes that differ from `target`. */
  readonly fillTarget: string | null;
  /** The keys that the answer carries for a CDN, as far as they are known without the render. */
  readonly surrogateKeys: readonly string[];
  readonly cacheRule: ExplainedRule | null;
  readonly cache: ExplainedCache | null;
}

/** What depends on where the Apache layer sends the request. */
export type DestinationDetails = Omit<Explanation, 'url' | 'method' | 'virtualHost' | 'steps'>;

/** The fields of steps that the request has not reached. */
export const NOT_REACHED = {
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

export const lineOf = ({ file, line }: Place): SourceLine => ({ file, line });
