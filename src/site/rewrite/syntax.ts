// Parses `RewriteCond` and `RewriteRule`.

import type { Place } from '../../config/diagnostics.ts';
import { percent } from '../../http/escape.ts';
import type { RequiredText } from '../../pattern/literal-index.ts';
import type { Regex } from '../../pattern/pcre.ts';
import {
  compileRegex,
  DirectiveError,
  type DirectiveUse,
  failClosed,
  warnUnsupported,
  wholeNumber,
} from '../directives/module.ts';
import { NO_CAPTURES } from '../exchange.ts';
import { asInteger, COMPARISONS, compileCondition } from '../expression/parser.ts';
import { asciiLower } from '../expression/terms.ts';
import { testFile } from '../expression/variables.ts';
import { type StableInput, stableInput } from './stable-input.ts';
import {
  compileTemplate,
  expand,
  type Matching,
  type Part,
  questionMarkMayBeFromRequest,
  type Template,
} from './template.ts';

export interface RewriteCondition {
  readonly place: Place;
  readonly orNext: boolean;
  readonly varies: boolean;
  readonly isExpression: boolean;
  /** Set if the condition can hold only when `input` contains `text`. `pattern` is as it was written. */
  readonly requires: { readonly input: StableInput; readonly text: RequiredText; readonly pattern: string } | undefined;
  holds(matching: Matching): boolean;
}

/** The short name of each flag that has a long one. */
const LONG_FLAGS: Readonly<Record<string, string>> = {
  chain: 'c',
  cookie: 'co',
  discardpath: 'dpi',
  env: 'e',
  forbidden: 'f',
  gone: 'g',
  handler: 'h',
  last: 'l',
  next: 'n',
  nocase: 'nc',
  noescape: 'ne',
  nosubreq: 'ns',
  novary: 'nv',
  ornext: 'or',
  passthrough: 'pt',
  proxy: 'p',
  qsappend: 'qsa',
  qsdiscard: 'qsd',
  qslast: 'qsl',
  redirect: 'r',
  skip: 's',
  type: 't',
  backrefnoplus: 'bnp',
};
const RULE_FLAGS =
  'b bctls bne bnp c co dpi e end f g h l n nc ne ns p pt qsa qsd qsl r s t unsafeallow3f unsafeprefixstat'.split(' ');
const STATUS_NAMES: Readonly<Record<string, number>> = { '': 302, temp: 302, permanent: 301, seeother: 303 };

export interface RewriteRule {
  readonly place: Place;
  readonly regex: Regex;
  readonly negated: boolean;
  /** Its pattern is one such as `.*`, which need not be tried. */
  readonly matchesAll: boolean;
  readonly conditions: readonly RewriteCondition[];
  /** Undefined for `-`. */
  readonly substitution: Template | undefined;
  /** The values of each flag that it has. */
  readonly flags: ReadonlyMap<string, readonly string[]>;
  readonly isChained: boolean;
  /** Of `R`, `F` or `G`. */
  readonly status: number | undefined;
  /**
   * The substitution ends in `?`, or has `[QSD]` and no `?`. The query is dropped, and any `?` in the result is part of
   * the path.
   */
  readonly dropsQuery: boolean;
  /** The values of `E`, `CO`, `T` and `H`. */
  readonly effects: readonly { readonly flag: string; readonly template: Template }[];
  readonly escapeBackreference: ((text: string) => string) | undefined;
}

/** mod_rewrite splits its own arguments: a backslash keeps a blank, and is itself kept. */
function argumentsOf(use: DirectiveUse): [string, string, string | undefined] {
  const found = [...use.text.matchAll(/"((?:\\[ \t]|[^"])*)"?|'((?:\\[ \t]|[^'])*)'?|(?:\\[ \t]|[^ \t])+/g)];
  const [first, second, third, fourth] = found.map(([bare, double, single]) => double ?? single ?? bare);
  if (first === undefined || second === undefined)
    throw new DirectiveError('it takes two arguments, and then its flags');
  if (fourth !== undefined && third?.endsWith(']') && !fourth.startsWith('#'))
    warnUnsupported(
      use,
      `"${fourth}" after the flags`,
      'Put all flags in one pair of brackets, with commas between them.',
    );
  return [first, second, third];
}

function readFlags(text: string | undefined, known: readonly string[]): Map<string, string[]> {
  const flags = new Map<string, string[]>();
  if (text !== undefined && !/^\[.*\]$/s.test(text))
    throw new DirectiveError(`"${text}" is not a list of flags in brackets, without blanks`);
  for (const flag of text?.slice(1, -1).split(',') ?? []) {
    const [, written = '', value = ''] = /^([^=]*)=?(.*)$/s.exec(flag.trim()) ?? [];
    const lower = written.toLowerCase();
    const name = Object.hasOwn(LONG_FLAGS, lower) ? (LONG_FLAGS[lower] ?? lower) : lower;
    if (!known.includes(name)) throw new DirectiveError(`there is no flag "${written}"`);
    flags.set(name, [...(flags.get(name) ?? []), value]);
  }
  return flags;
}

/** A file test or a comparison. Undefined if the pattern is a regex. */
function operatorTest(pattern: string, caseless: boolean, use: DirectiveUse): ((input: string) => boolean) | undefined {
  if (/^-[dfshlL]$/.test(pattern)) return (input) => testFile(pattern, input);
  if (/^-[FUx]$/.test(pattern)) failClosed(use, `The test ${pattern}`, 'may restrict access');
  const [, operator = '', operand = ''] = /^(-(?:eq|ne|lt|le|gt|ge)|[<>]=?|=)(.+)$/s.exec(pattern) ?? [];
  const compare = COMPARISONS.get(operator.replace('-', ''));
  if (compare && operator.startsWith('-')) return (input) => compare(asInteger(input) - asInteger(operand));
  if (compare) {
    const fold = (text: string): string => (caseless ? asciiLower(text) : text);
    const other = fold(operator === '=' && operand === '""' ? '' : operand);
    // Unless case is ignored, httpd takes a longer text for the greater one.
    return (input) =>
      compare(
        (caseless ? 0 : input.length - other.length) || (fold(input) === other ? 0 : fold(input) < other ? -1 : 1),
      );
  }
  return undefined;
}

function expander(template: Template): Part['value'] {
  const [only] = template;
  return only && template.length === 1 ? only.value : (matching) => expand(template, matching);
}

function regexTest(template: Template, regex: Regex, negated: boolean): RewriteCondition['holds'] {
  const subject = expander(template);
  if (negated) return (matching) => !regex.test(subject(matching));
  const hasVariable = template.some(({ kind }) => kind === 'variable');
  return (matching) => {
    const captures = regex.exec(subject(matching));
    if (!captures) return false;
    matching.isConditionFromRequest =
      hasVariable || template.some((part) => questionMarkMayBeFromRequest(part, matching));
    matching.condition = captures;
    return true;
  };
}

export function readCondition(use: DirectiveUse): RewriteCondition {
  const [input, written, flagText] = argumentsOf(use);
  const { environment } = use.inputs.variables;
  const flags = readFlags(flagText, ['nc', 'or', 'nv']);
  const { place } = use;
  const orNext = flags.has('or');
  const varies = !flags.has('nv');
  // httpd takes the `!` off before it reads an expression, so there it negates more than the first term.
  const negated = written.startsWith('!');
  const pattern = written.slice(Number(negated));
  if (input.toLowerCase() === 'expr') {
    const condition = compileCondition(pattern, environment);
    const holds = (matching: Matching): boolean => {
      const { exchange } = matching;
      const { vary } = exchange;
      exchange.captures = NO_CAPTURES;
      const result = condition(exchange);
      if (result && !negated && exchange.captures.length > 0) {
        matching.condition = exchange.captures;
        matching.isConditionFromRequest = true;
      }
      if (!varies) exchange.vary = vary;
      return result !== negated;
    };
    return { place, orNext, varies, isExpression: true, requires: undefined, holds };
  }
  const template = compileTemplate(input, environment);
  const test = operatorTest(pattern, flags.has('nc'), use);
  const subject = expander(template);
  const condition = (holds: RewriteCondition['holds'], text: RequiredText | undefined): RewriteCondition => {
    const stable = negated ? undefined : stableInput(input);
    const requires = stable && text ? { input: stable, text, pattern } : undefined;
    return { place, orNext, varies, isExpression: false, requires, holds };
  };
  if (test) {
    const text = /^=(?!""$)/.test(pattern) ? { literals: [pattern.slice(1).toLowerCase()] } : undefined;
    return condition((matching) => test(subject(matching)) !== negated, text);
  }
  const regex = compileRegex(pattern, flags.has('nc'), use);
  return condition(regexTest(template, regex, negated), regex);
}

function statusFromFlags(flags: ReadonlyMap<string, readonly string[]>, use: DirectiveUse): number | undefined {
  if (flags.has('f') || flags.has('g')) return flags.has('f') ? 403 : 410;
  const value = flags.get('r')?.at(-1)?.toLowerCase();
  if (value === undefined) return undefined;
  // httpd overlooks what follows the number, so a slip such as `[R=301;L]` loads there.
  const [, digits = value, rest] = /^(\d+)(\D.*)$/s.exec(value) ?? [];
  if (rest) warnUnsupported(use, `The text after R=${digits}`, 'Put a comma between two flags.');
  const isName = !/^\d/.test(value);
  if (isName && !Object.hasOwn(STATUS_NAMES, value)) {
    warnUnsupported(use, `The status ${value}`, 'Write a number such as R=301. As in httpd, the rule answers 302.');
    return 302;
  }
  const status = isName ? (STATUS_NAMES[value] ?? 302) : wholeNumber(digits);
  if (status < 200 || status > 599) throw new DirectiveError(`${status} is not a status`);
  return status;
}

function backreferenceEscaper(flags: ReadonlyMap<string, readonly string[]>): RewriteRule['escapeBackreference'] {
  if (!flags.has('b') && !flags.has('bctls')) return undefined;
  const [only = '', never = ''] = [flags.get('b')?.[0], flags.get('bne')?.[0]];
  const isChosen = (byte: string): boolean =>
    flags.has('bctls') ? /[\0-\x20\x7f]/.test(byte) || only.includes(byte) : only === '' || only.includes(byte);
  return (text) =>
    text.replace(/\W/g, (byte) => {
      if (!isChosen(byte) || never.includes(byte)) return byte;
      return byte === ' ' && !flags.has('bnp') ? '+' : percent(byte, 'latin1').toLowerCase();
    });
}

/** Whether the value of an `E` flag names a variable that nothing reads. A name that is put together may be any. */
function setsUnreadVariable(value: string, { inputs }: DirectiveUse): boolean {
  const name = /^!?([\w-]+)(?::|$)/.exec(value)?.[1];
  return name !== undefined && !inputs.isVariableRead(name.toLowerCase());
}

export function readRule(use: DirectiveUse, conditions: readonly RewriteCondition[]): RewriteRule {
  const [pattern, written, flagText] = argumentsOf(use);
  const { environment } = use.inputs.variables;
  const flags = readFlags(flagText, RULE_FLAGS);
  const status = statusFromFlags(flags, use);
  const negated = pattern.startsWith('!');
  const endsQuery = written.endsWith('?') && !flags.has('qsa');
  const substitutes = written !== '-' && (status === undefined || (status >= 300 && status < 400));
  if (flags.has('s')) wholeNumber(flags.get('s')?.[0] ?? '');
  if (flags.has('p') && !/^(?:\w+:\/\/[^/$%]|%\{env:|\$\{|\w+:\/\/(?:%\{env:|\$\{))/i.test(written)) {
    const message = "a visitor could choose this proxy rule's host, so it answers 403";
    use.inputs.diagnostics.warning(
      'proxy-host-open',
      use.place,
      message,
      'Write the host out, or take it from a txt map.',
    );
  }
  return {
    place: use.place,
    regex: compileRegex(pattern.slice(Number(negated)), flags.has('nc'), use),
    negated,
    matchesAll: /^\^?(?:\.\*\$?|\(\.\*\)\$?)?$/.test(pattern),
    conditions,
    substitution: substitutes ? compileTemplate(endsQuery ? written.slice(0, -1) : written, environment) : undefined,
    flags,
    isChained: flags.has('c'),
    status,
    dropsQuery: endsQuery || (flags.has('qsd') && !written.includes('?')),
    effects: ['e', 'co', 't', 'h'].flatMap((flag) =>
      (flags.get(flag) ?? []).flatMap((value) => {
        const template = compileTemplate(value, environment);
        return flag === 'e' && setsUnreadVariable(value, use) ? [] : { flag, template };
      }),
    ),
    escapeBackreference: backreferenceEscaper(flags),
  };
}
