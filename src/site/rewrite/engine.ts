// Runs a list of rewrite rules against a request.

import { httpDate } from '../../http/date.ts';
import { textToBytes } from '../../http/escape.ts';
import { union } from '../../pattern/literal-index.ts';
import { type Exchange, NO_CAPTURES, type Step, type Stop, stop } from '../exchange.ts';
import { ownOrigin, schemeLength } from '../urls.ts';
import { ruleIndexOf } from './rule-index.ts';
import type { RewriteCondition, RewriteRule } from './syntax.ts';
import { expand, type Matching, type Part, questionMarkMayBeFromRequest, type Template } from './template.ts';

/** `[N]` may loop; httpd allows 10,000 rounds, which one visitor could spend on every request. */
const MAX_ROUNDS = 1000;
const LONGEST_RESULT = 16 * 1024;
const NO_HEADERS: readonly string[] = [];

/** What a list of rules made of a request. The result is in `exchange.filename` and `exchange.query`. */
export interface Rewritten {
  readonly kind: 'rewritten';
  /** The last rule that substituted. */
  readonly rule: RewriteRule;
  readonly passesThrough: boolean;
  readonly redirectStatus: number | undefined;
  /** With `[P]`: the start of the result that the operator alone decided. */
  readonly trustedStart: string | undefined;
  /** For a rule in a section: whether the result has escapes, all of them written by the operator or made by `[B]`. */
  readonly hasOwnEscapes: boolean;
}

function passedOver({ place }: RewriteRule, { place: at }: RewriteCondition): Step {
  const text = `the RewriteRule matches, but its condition on line ${at.line} fails: ${textToBytes(at.text.trim())}`;
  return { kind: 'rewrite', text, place, isPassedOver: true };
}

function matches(rule: RewriteRule, subject: string, matching: Matching): boolean {
  const { regex } = rule;
  const { exchange } = matching;
  if (!rule.matchesAll && regex.test(subject) === rule.negated) return false;
  matching.regex = regex;
  matching.subject = subject;
  matching.rule = undefined;
  matching.condition = NO_CAPTURES;
  matching.isConditionFromRequest = false;
  let varied: string[] | undefined;
  let skipping = false;
  for (const condition of rule.conditions) {
    if (skipping) {
      skipping = condition.orNext;
      continue;
    }
    matching.headers = NO_HEADERS;
    const holds = condition.holds(matching);
    if (!holds && !condition.orNext) {
      if (rule.substitution) exchange.steps?.push(passedOver(rule, condition));
      return false;
    }
    skipping = holds && condition.orNext;
    if (holds && condition.varies && matching.headers.length > 0) varied = [...(varied ?? []), ...matching.headers];
  }
  if (varied) for (const header of varied) exchange.variesOn(header);
  return true;
}

/** `name:value:domain:minutes:path:secure:httponly:samesite`, or the same with `;` if it starts with one. */
function cookieLine(text: string, now: number): string | undefined {
  const fields = text.startsWith(';') ? text.split(';') : text.split(':');
  const [name, value, domain, minutes, path = '/', secure = '', httpOnly = '', sameSite = '0'] = fields.filter(Boolean);
  if (domain === undefined) return undefined;
  const expires = Number(minutes)
    ? `; expires=${httpDate(now + Number(minutes) * 60_000).replace(/(\d\d) (\w{3}) /, '$1-$2-')}`
    : '';
  const marks = `${/^(?:secure|true|1)$/i.test(secure) ? '; secure' : ''}${/^(?:httponly|true|1)$/i.test(httpOnly) ? '; HttpOnly' : ''}`;
  return `${name}=${value}; path=${path}; domain=${domain}${expires}${marks}${/^(?:0|false)$/i.test(sameSite) ? '' : `; SameSite=${sameSite}`}`;
}

/** As in httpd, the first rule that sets a cookie of some name wins. */
function addCookie(exchange: Exchange, line: string): void {
  const { cookies = [] } = exchange;
  const start = line.slice(0, line.indexOf('=') + 1);
  if (!cookies.some((other) => other.startsWith(start))) exchange.cookies = [...cookies, line];
}

function applyEffects(rule: RewriteRule, matching: Matching): void {
  const { exchange } = matching;
  for (const { flag, template } of rule.effects) {
    const text = expand(template, matching);
    const [, not, name = '', value = ''] = /^(!?)([^:]*):?(.*)$/s.exec(text) ?? [];
    const cookie = flag === 'co' ? cookieLine(text, exchange.now) : undefined;
    if (cookie) addCookie(exchange, cookie);
    else if (flag === 't') exchange.forcedType = text.toLowerCase();
    else if (flag === 'h') exchange.forcedHandler = text.toLowerCase();
    else if (flag === 'e') {
      if (value.includes('?') && holdsVisitorsQuestionMark(template, matching))
        exchange.noteVisitorsQuestionMark(value);
      exchange.env.set(name.toLowerCase(), not ? undefined : value);
    }
  }
}

function holdsVisitorsQuestionMark(template: Template, matching: Matching): boolean {
  return template.some((part) => part.value(matching).includes('?') && mayHoldVisitorsQuestionMark(part, matching));
}

/** Whether a `?` in the part's value may be the visitor's. httpd suspects one from a map too, which the operator wrote. */
function mayHoldVisitorsQuestionMark(part: Part, matching: Matching): boolean {
  if (part.kind === 'literal') return false;
  const { request, firstUri } = matching.exchange;
  // After an internal redirect the path may have a `?` that `[B]` had escaped.
  return questionMarkMayBeFromRequest(part, matching) || /%3f/i.test(request.rawTarget) || firstUri.includes('?');
}

/** Undefined if a `?` or `%3F` of the visitor's would start the query. */
function applySubstitution(rule: RewriteRule, template: Template, matching: Matching): string | undefined {
  const { flags, escapeBackreference } = rule;
  let text = '';
  let startsQuery: Part | undefined;
  for (const part of template) {
    const raw = part.value(matching);
    const value = part.kind === 'backreference' && escapeBackreference ? escapeBackreference(raw) : raw;
    if (value.includes('?') && (!startsQuery || flags.has('qsl'))) startsQuery = part;
    text += value;
  }
  if (!startsQuery || flags.has('unsafeallow3f')) return text;
  return mayHoldVisitorsQuestionMark(startsQuery, matching) ? undefined : text;
}

function takesPercentFromRequest(
  { escapeBackreference }: RewriteRule,
  template: Template,
  matching: Matching,
): boolean {
  return template.some((part) => {
    if (part.kind === 'backreference' && escapeBackreference?.('%') === '%25') return false;
    if (part.kind === 'map' && part.trusted?.(matching) !== undefined) return false;
    const value = part.value(matching);
    return value.includes('%') && value !== part.trusted?.(matching);
  });
}

function trustedStart(template: Template, matching: Matching): string {
  const values = template.map((part) => part.trusted?.(matching));
  const end = values.indexOf(undefined);
  return values.slice(0, end < 0 ? undefined : end).join('');
}

/** Sets the query from the result, and returns the result without it. */
function splitQuery({ flags, dropsQuery }: RewriteRule, result: string, exchange: Exchange): string {
  if (dropsQuery || flags.has('qsd')) exchange.query = undefined;
  const mark = dropsQuery ? -1 : flags.has('qsl') ? result.lastIndexOf('?') : result.indexOf('?');
  if (mark < 0) return result;
  const added = result.slice(mark + 1);
  const query = !flags.has('qsa') ? added : added === '' ? exchange.query : `${added}&${exchange.query ?? ''}`;
  exchange.query = query ? query.replace(/&$/, '') : undefined;
  return result.slice(0, mark);
}

function subjectOf({ filename }: Exchange, folder: string | undefined): string {
  return folder && filename.startsWith(folder) ? filename.slice(folder.length) : filename;
}

/** Runs a list of rules on `exchange.filename`. `folder` is the prefix that rules in a section do not see. */
export function applyRules(
  rules: readonly RewriteRule[],
  exchange: Exchange,
  folder: string | undefined,
): Rewritten | Stop | undefined {
  const index = ruleIndexOf(rules, exchange);
  let result: Rewritten | undefined;
  let subject = subjectOf(exchange, folder);
  let byConditions = index.byConditions(exchange);
  let candidates = union(index.byPattern.candidates(subject), byConditions);
  let rounds = 0;
  let matching: Matching | undefined;
  for (let cursor = 0, next = 0; cursor < candidates.length; cursor++) {
    let position = candidates[cursor] ?? 0;
    const rule = rules[position];
    if (!rule || position < next) continue;
    const { flags, substitution, status } = rule;
    if (exchange.isSubrequest && (flags.has('ns') || flags.has('r'))) continue;
    matching ??= {
      exchange,
      regex: rule.regex,
      subject,
      rule: undefined,
      condition: NO_CAPTURES,
      isConditionFromRequest: false,
      headers: NO_HEADERS,
    };
    if (!matches(rule, subject, matching)) {
      while (rules[position]?.isChained) position++;
      next = position + 1;
      continue;
    }
    const written = substitution && applySubstitution(rule, substitution, matching);
    if (substitution && written === undefined) {
      const text = 'a "?" from the request would start the query, which needs the flag UnsafeAllow3F';
      exchange.steps?.push({ kind: 'rewrite', text, place: rule.place });
      return stop(403);
    }
    const hasOwnEscapes =
      folder !== undefined &&
      !!substitution &&
      !!written?.includes('%') &&
      !takesPercentFromRequest(rule, substitution, matching);
    applyEffects(rule, matching);
    const isRedirect = status !== undefined && status >= 300 && status < 400;
    if (status !== undefined && !isRedirect) {
      exchange.steps?.push({ kind: 'rewrite', text: `${subject} is answered with ${status}`, place: rule.place });
      return stop(status);
    }
    const { query } = exchange;
    let redirectStatus = result?.redirectStatus;
    if (written !== undefined) {
      let target = splitQuery(rule, written, exchange);
      if (!target.startsWith('/') && schemeLength(target) === 0) target = (folder ?? '/') + target;
      if (isRedirect && schemeLength(target) === 0) target = ownOrigin(exchange) + target.replace(/^\/?/, '/');
      if (schemeLength(target) > 0) redirectStatus = status ?? 302;
      if (target.length > LONGEST_RESULT) return stop(500);
      exchange.filename = target;
      exchange.filenameBeforeSuffix = undefined;
    }
    if (written !== undefined || flags.has('pt')) {
      const trusted = substitution && flags.has('p') ? trustedStart(substitution, matching) : undefined;
      result = {
        kind: 'rewritten',
        rule,
        passesThrough: flags.has('pt'),
        redirectStatus,
        trustedStart: trusted,
        hasOwnEscapes,
      };
    }
    exchange.steps?.push({
      kind: 'rewrite',
      text: `${subject} → ${exchange.filename}${exchange.query === undefined ? '' : `?${exchange.query}`}`,
      place: rule.place,
    });
    exchange.rewritingEnded ||= flags.has('end');
    if (flags.has('l') || flags.has('pt') || flags.has('p') || flags.has('end')) break;
    if (flags.has('n') && ++rounds >= Math.min(Number(flags.get('n')?.[0]) || MAX_ROUNDS, MAX_ROUNDS)) return stop(500);
    next = flags.has('n') ? 0 : position + 1 + Number(flags.get('s')?.[0] ?? 0);
    const before = subject;
    subject = subjectOf(exchange, folder);
    if (exchange.query !== query) byConditions = index.byConditions(exchange);
    if (subject !== before || exchange.query !== query)
      candidates = union(index.byPattern.candidates(subject), byConditions);
    cursor = -1;
  }
  return result;
}
