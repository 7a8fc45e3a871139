// Finds which of a list of rewrite rules could apply, by the text that their patterns or conditions require.

import { memoizePerObject } from '../../base/memo.ts';
import { isIndexable, LiteralIndex, type Needed, union } from '../../pattern/literal-index.ts';
import type { Exchange } from '../exchange.ts';
import type { StableInput } from './stable-input.ts';
import type { RewriteCondition, RewriteRule } from './syntax.ts';

/** In a shorter list, trying the conditions is quicker than looking their test strings up. */
const WORTH_INDEXING_CONDITIONS = 32;

/** Something that a rule cannot apply without. */
interface Requirement {
  /** The test string of a condition. Undefined for the rule's own pattern. */
  readonly input: StableInput | undefined;
  /** The same for rules that require the same. */
  readonly identity: string;
  readonly needed: Needed;
}

const NOTHING: Needed = { literals: [] };

/** A rule that starts a chain must always be tried, since its failure skips the chain. */
const neededByPattern = ({ negated, isChained, regex }: RewriteRule): Needed =>
  negated || isChained ? NOTHING : regex;

/** Undefined unless the conditions, which `[OR]` joins, all require some text of one test string. */
function requirementOf(joined: readonly RewriteCondition[]): Requirement | undefined {
  const all = joined.flatMap(({ indexable }) => indexable ?? []);
  const input = all[0]?.input;
  if (!input || all.length < joined.length || all.some((each) => each.input.text !== input.text)) return undefined;
  const alternatives = all.flatMap(({ needed }) => needed.alternatives?.() ?? [needed.literals]);
  const literals = all.length === 1 ? (all[0]?.needed.literals ?? []) : [];
  return {
    input,
    identity: `${input.text} ${alternatives.join()}`,
    needed: { literals, alternatives: () => alternatives },
  };
}

function requirementsOf(rule: RewriteRule): Requirement[] {
  const found: Requirement[] = [{ input: undefined, identity: rule.regex.source, needed: neededByPattern(rule) }];
  let joined: RewriteCondition[] = [];
  for (const condition of rule.isChained ? [] : rule.conditions) {
    // An expression adds to `Vary` even if a later condition fails.
    if (condition.isExpression) break;
    joined.push(condition);
    if (condition.orNext) continue;
    const requirement = requirementOf(joined);
    if (requirement) found.push(requirement);
    joined = [];
  }
  return found.length === 1 ? found : found.filter(({ needed }) => isIndexable(needed));
}

/** For each rule, the requirement that the fewest others share, if it has any. */
function rarestRequirements(rules: readonly RewriteRule[]): (Requirement | undefined)[] {
  const all = rules.map(requirementsOf);
  const counts = new Map<string, number>();
  for (const { identity } of all.flat()) counts.set(identity, (counts.get(identity) ?? 0) + 1);
  const countOf = ({ identity }: Requirement): number => counts.get(identity) ?? 0;
  return all.map((own) => own.toSorted((a, b) => countOf(a) - countOf(b))[0]);
}

export class RuleIndex {
  private readonly byPattern: LiteralIndex;
  private readonly byCondition: readonly { readonly input: StableInput; readonly index: LiteralIndex }[];

  constructor(rules: readonly RewriteRule[], usesConditions: boolean) {
    const chosen = usesConditions && rules.length >= WORTH_INDEXING_CONDITIONS ? rarestRequirements(rules) : [];
    this.byPattern = new LiteralIndex(rules.map((rule, at) => (chosen[at]?.input ? undefined : neededByPattern(rule))));
    const inputs = new Map(chosen.flatMap((each) => (each?.input ? [[each.input.text, each.input]] : [])));
    this.byCondition = [...inputs.values()].map((input) => ({
      input,
      index: new LiteralIndex(chosen.map((each) => (each?.input?.text === input.text ? each.needed : undefined))),
    }));
  }

  /** The positions of the rules that are worth trying, in order. They hold until the next substitution. */
  candidates(subject: string, exchange: Exchange): readonly number[] {
    let found = this.byPattern.candidates(subject);
    for (const { input, index } of this.byCondition) found = union(found, index.candidates(input.value(exchange)));
    return found;
  }
}

const forServing = memoizePerObject((rules: readonly RewriteRule[]) => new RuleIndex(rules, true));
const forTracing = memoizePerObject((rules: readonly RewriteRule[]) => new RuleIndex(rules, false));

/** A trace also shows the rules that only their conditions keep from applying. */
export function ruleIndexOf(rules: readonly RewriteRule[], { steps }: Exchange): RuleIndex {
  return steps ? forTracing(rules) : forServing(rules);
}
