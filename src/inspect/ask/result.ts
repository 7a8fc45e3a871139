// What `test` and `diff` learn about one request, from a configuration or from a running server.

import type { HeaderList } from '../../http/headers.ts';
import type { SourceLine } from '../explain/explanation.ts';
import type { SimulatedRequest } from './locate.ts';

/** What the simulated render answers. */
export interface RenderAnswer {
  readonly status?: number;
  readonly headers?: readonly (readonly [name: string, value: string])[];
}

export interface TestRequest extends SimulatedRequest {
  /** Only a configuration takes it: a server has a real render. */
  readonly render?: RenderAnswer;
}

export interface DecidingRule extends SourceLine {
  /** Such as `the filter rule /0001` or `the rewrite rule`. */
  readonly name: string;
}

/** A field is undefined if it cannot be observed, and null if it does not apply to this request. */
export interface Result {
  readonly status: number;
  readonly location: string | null;
  /** Whether the filter or an Apache rule refused it. */
  readonly blocked: boolean | undefined;
  readonly farm: string | null | undefined;
  /** The URL that the farm got, or that it was proxied to. */
  readonly target: string | null | undefined;
  readonly cacheable: boolean | undefined;
  readonly headers: HeaderList;
  readonly rules?: DecidingRules;
  /** Why it is not cached, where that is known and no cache rule is the cause. */
  readonly whyUncached?: string | undefined;
}

/** The rule that had the last word on each part of a result. */
export interface DecidingRules {
  /** The last Apache rule that acted. */
  readonly route: DecidingRule | undefined;
  readonly filter: DecidingRule | undefined;
  readonly farm: DecidingRule | undefined;
  readonly cache: DecidingRule | undefined;
  readonly isFirstFilterRule: boolean;
  /** The last `Header` rule that acted on a header. Takes its name in lower case. */
  header(key: string): DecidingRule | undefined;
}

export interface Responder {
  readonly isOffline: boolean;
  ask(request: TestRequest): Result | Promise<Result>;
  /** Whether a filter or cache rule of this label is in a file of this name. Undefined where that is not known. */
  hasRule?(rule: DecidingRule): boolean | undefined;
  close(): Promise<void>;
}

/** The rule to look at when this field is not what it should be. */
export function ruleFor(field: string, { rules, blocked, farm, whyUncached }: Result): DecidingRule | undefined {
  if (!rules) return undefined;
  if (field === 'farm') return rules.farm ?? rules.route;
  if (field === 'cacheable' && whyUncached !== undefined) return undefined;
  if (field === 'cacheable') return blocked ? (rules.filter ?? rules.route) : (rules.cache ?? rules.route);
  if (field === 'blocked' || (field === 'status' && blocked)) return farm ? (rules.filter ?? rules.farm) : rules.route;
  return field.startsWith('headers.')
    ? rules.header(field.slice('headers.'.length).toLowerCase())
    : (rules.route ?? rules.filter);
}

/** All but the headers. */
export const RESULT_FIELDS = ['status', 'location', 'blocked', 'farm', 'target', 'cacheable'] as const;
