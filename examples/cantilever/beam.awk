# Stands for a simulator: it reads an input deck, and leaves a report in its folder.
{ deck[$1] = $2 }
END {
    deflection = 4 * deck["load"] * deck["length"] ^ 3 / (deck["modulus"] * deck["width"] * deck["height"] ^ 3)
    print "cantilever with an end load" > "beam.out"
    printf "tip deflection = %.12g mm\n", 1000 * deflection > "beam.out"
}
