$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
$defs:
  values: # a list for every column, or lists by column
    type: [array, object]
    items: {type: [string, number]}
    additionalProperties: {type: [array, string, number], items: {type: [string, number]}}
  text: {type: string, minLength: 1}
  count: {type: integer, minimum: 1}
  sha256: {type: string, pattern: "^[0-9a-f]{64}$"}
properties:
  outdir: {type: string, pattern: "^[^{}]+$"}
  seed: {type: integer}
  recipe: {enum: [default, paper]}
  accelerator: {enum: [cpu, gpu, cuda, mps, auto]}
  published: {$ref: "#/$defs/text"}
  pbmc:
    type: object
    additionalProperties: false
    properties:
      counts: {$ref: "#/$defs/text"}
      labels: {type: [string, "null"]}
      label_column: {$ref: "#/$defs/text"}
      classes:
        type: array
        items: {type: [string, integer]}
        minItems: 2
        maxItems: 2
        uniqueItems: true
      authors_way: {type: boolean}
      download:
        type: object
        additionalProperties: false
        required: [url, folder, counts_sha256, labels_sha256]
        properties:
          url: {$ref: "#/$defs/text"}
          folder: {$ref: "#/$defs/text"}
          counts_sha256: {$ref: "#/$defs/sha256"}
          labels_sha256: {$ref: "#/$defs/sha256"}
      authors:
        type: object
        additionalProperties: false
        required: [url, folder, git_blob]
        properties:
          url: {$ref: "#/$defs/text"}
          folder: {$ref: "#/$defs/text"}
          git_blob: {type: string, pattern: "^[0-9a-f]{40}$"}
    if: {properties: {counts: {const: paper}}}
    then: {required: [download]}
  markers:
    type: object
    additionalProperties: false
    properties:
      counts: {$ref: "#/$defs/text"}
      genes_in: {enum: [rows, columns, null]}
      min_genes: {type: integer, minimum: 0}
      max_genes: {type: [integer, "null"], minimum: 1}
      max_mitochondrial: {type: number, exclusiveMinimum: 0, maximum: 1}
      genes: {$ref: "#/$defs/count"}
      components: {$ref: "#/$defs/count"}
      clusterer: {type: [string, "null"], minLength: 1}
      resolution: {type: [number, "null"], exclusiveMinimum: 0}
      batch: {type: [string, "null"], minLength: 1}
      compare_to: {type: [string, "null"], minLength: 1}
      randomize: {type: number, minimum: 0}
      level: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
  studies:
    type: object
    additionalProperties:
      type: object
      additionalProperties: false
      required: [figure, replicates, shard]
      properties:
        figure: {type: integer, minimum: 5}
        replicates: {$ref: "#/$defs/count"}
        shard: {$ref: "#/$defs/count"}
  accuracy:
    type: object
    additionalProperties: false
    properties:
      replicates: {$ref: "#/$defs/count"}
      paper_replicates: {type: integer, minimum: 0}
      shard: {$ref: "#/$defs/count"}
  authors_recipe:
    type: object
    additionalProperties: false
    properties:
      replicates: {$ref: "#/$defs/count"}
      shard: {$ref: "#/$defs/count"}
  calibration:
    type: object
    additionalProperties: false
    properties:
      replicates: {$ref: "#/$defs/count"}
      shard: {$ref: "#/$defs/count"}
      cells: {type: array, items: {$ref: "#/$defs/text"}, minItems: 1}
  analyses:
    type: array
    items:
      type: object
      additionalProperties: false
      required: [name, file, select]
      properties:
        name: {type: string, pattern: '^[\w-]+$'}
        file: {$ref: "#/$defs/text"}
        response: {$ref: "#/$defs/text"}
        select: {$ref: "#/$defs/text"}
        predictors: {type: array, items: {$ref: "#/$defs/text"}}
        event: {$ref: "#/$defs/text"}
        offset: {$ref: "#/$defs/text"}
        exposure: {$ref: "#/$defs/text"}
        formula: {$ref: "#/$defs/text"}
        keep: {type: array, items: {$ref: "#/$defs/text"}}
        text: {type: array, items: {$ref: "#/$defs/text"}}
        entry: {$ref: "#/$defs/text"}
        trials: {$ref: "#/$defs/text"}
        weights: {$ref: "#/$defs/text"}
        frequency_weights: {$ref: "#/$defs/text"}
        strata: {type: array, items: {$ref: "#/$defs/text"}}
        absorb: {type: array, items: {$ref: "#/$defs/text"}}
        robust: {type: boolean}
        clusters: {$ref: "#/$defs/text"}
        family: {$ref: "#/$defs/text"}
        sigma: {type: number, exclusiveMinimum: 0}
        intercept: {type: boolean}
        level: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
        method: {enum: [auto, direct, probes, flow]}
        target: {enum: [auto, full, adjusted, selected, marginal]}
        randomize: {type: number, minimum: 0}
        hybrid: {type: boolean}
        global_test: {type: boolean}
        mle: {type: boolean}
        joint: {type: boolean}
        tolerance: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
        max_probes: {$ref: "#/$defs/count"}
        scan: {enum: [auto, fine, coarse]}
        sampler: {enum: [auto, rejection, chains]}
        recipe: {enum: [auto, default, light, paper]}
        impute: {type: integer, minimum: 2}
        drop_missing: {type: boolean}
        missing_values: {$ref: "#/$defs/values"}
        real_values: {$ref: "#/$defs/values"}
