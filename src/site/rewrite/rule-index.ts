// Finds which of a list of rewrite rules could apply, by the text that their patterns or conditions require.

import { countBy } from '../../base/count.ts';
import { memoizePerObject } from '../../base/memo.ts';
import { alternativesOf, isIndexable, LiteralIndex, type RequiredText, union } from '../../pattern/literal-index.ts';
import type { Exchange } from '../exchange.ts';
import type { StableInput } from './stable-input.ts';
import type { RewriteCondition, RewriteRule } from './syntax.ts';

/** In a shorter list, trying the conditions is quicker than looking their test strings up. */
const WORTH_INDEXING_CONDITIONS = 32;

/** Something by which a rule can be looked up, since it cannot apply without it. */
interface RuleKey {
  /** The test string of a condition. Undefined for the rule's own pattern. */
  readonly input: StableInput | undefined;
  /** The same for rules that require the same. */
  readonly identity: string;
  readonly text: RequiredText;
}

const NO_TEXT: RequiredText = { literals: [] };
const NO_RULES: readonly number[] = [];

/** A rule that starts a chain must always be tried, since its failure skips the chain. */
const textOfPattern = ({ negated, isChained, regex }: RewriteRule): RequiredText =>
  negated || isChained ? NO_TEXT : regex;

/** Undefined unless the conditions, which `[OR]` joins, all require some text of one test string. */
function keyOfConditions(joined: readonly RewriteCondition[]): RuleKey | undefined {
  const all = joined.flatMap(({ requires }) => requires ?? []);
  const [first] = all;
  if (!first || all.length < joined.length || all.some(({ input }) => input.text !== first.input.text))
    return undefined;
  const anyOf = { literals: [], alternatives: () => all.flatMap(({ text }) => alternativesOf(text)) };
  const identity = [first.input.text, ...all.map(({ pattern }) => pattern)].join('\n');
  return { input: first.input, identity, text: all.length === 1 ? first.text : anyOf };
}

/** Empty if no condition of the rule can serve as a key, so that only its pattern is left. */
function keysOf(rule: RewriteRule): RuleKey[] {
  const keys: RuleKey[] = [];
  let joined: RewriteCondition[] = [];
  for (const condition of rule.isChained ? [] : rule.conditions) {
    // An expression adds to `Vary` even if a later condition fails.
    if (condition.isExpression) break;
    joined.push(condition);
    if (condition.orNext) continue;
    const key = keyOfConditions(joined);
    if (key) keys.push(key);
    joined = [];
  }
  if (keys.length === 0) return keys;
  const own = { input: undefined, identity: rule.regex.source, text: textOfPattern(rule) };
  return [own, ...keys].filter(({ text }) => isIndexable(text));
}

/** For each rule, the key that the fewest others share. */
function rarestKeys(rules: readonly RewriteRule[]): (RuleKey | undefined)[] {
  const all = rules.map(keysOf);
  const countOf = countBy(all.flat(), ({ identity }) => identity);
  return all.map((own) => own.toSorted((a, b) => countOf(a) - countOf(b))[0]);
}

/** Each look-up gives the positions of rules that are worth trying, in order. A rule is found by only one of the two. */
export class RuleIndex {
  readonly byPattern: LiteralIndex;
  private readonly byInput: readonly { readonly input: StableInput; readonly index: LiteralIndex }[];

  constructor(rules: readonly RewriteRule[], usesConditions: boolean) {
    const keys = usesConditions && rules.length >= WORTH_INDEXING_CONDITIONS ? rarestKeys(rules) : [];
    this.byPattern = new LiteralIndex(rules.map((rule, at) => (keys[at]?.input ? undefined : textOfPattern(rule))));
    const inputs = new Map(keys.flatMap((key) => (key?.input ? [[key.input.text, key.input]] : [])));
    this.byInput = [...inputs.values()].map((input) => ({
      input,
      index: new LiteralIndex(keys.map((key) => (key?.input?.text === input.text ? key.text : undefined))),
    }));
  }

  /** The result holds until a rule changes the query. */
  byConditions(exchange: Exchange): readonly number[] {
    let found = NO_RULES;
    for (const { input, index } of this.byInput) found = union(found, index.candidates(input.value(exchange)));
    return found;
  }
}

const forServing = memoizePerObject((rules: readonly RewriteRule[]) => new RuleIndex(rules, true));
const forTracing = memoizePerObject((rules: readonly RewriteRule[]) => new RuleIndex(rules, false));

/** A trace also shows the rules that only their conditions keep from applying. */
export function ruleIndexOf(rules: readonly RewriteRule[], { steps }: Exchange): RuleIndex {
  return steps ? forTracing(rules) : forServing(rules);
}
