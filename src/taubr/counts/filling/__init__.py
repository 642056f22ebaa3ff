"""The counting: how events become the sums n_ij and N_j, and the covariance of those sums.

The paper's efficiency is eps_ij = n_ij / N_j (its equation 2). Here N_j is the sum of the weights of the MC's decays of
mode j, and n_ij is that of those which pass selection i. A `Tally` holds them as a table, with a column for each mode,
and a row for each selection, one for the preselection and one for N_j. Data and backgrounds have a single column.

If event e adds the vector x_e to the cells of that table, then

    sums = sum_e x_e            covariance of the sums = sum_e x_e x_e^T

Both add over events, so a sample can be counted in chunks of whole events, in any order. One chunk takes this path:

1. `files` cuts a file into chunks. `in_memory` takes a user's arrays as one chunk.
2. `plans` compiles the sample's recipe against the tree, once a file, with the help of `compiling/`.
3. `chunks` makes a tally for each variation, through the modules in `tallying/`:

   - `items` and `events` say what the candidates are, and which of them share an event.
   - `codes` gives each candidate a small number for its mode and the selections that it passes.
   - `candidates` weighs them and sums the weights by code. **That gives n_ij and N_j.**
   - `generated` gives N_j instead, where the config counts the true decays with an expression.
   - `outer_products` sums x_e x_e^T. **That gives the covariance.**
   - `changes` finds what a variation changes in each event, and `item_pairs` sums the products of that.
   - `correction_derivatives` and `plots` add what correction tables, plots and the cutflow need.

4. `other_tau/` splits the same sums by the mode k of the event's other tau, into n_ijk and N_jk.

A file that several periods read goes through `shared_files` as well, which sums x_e y_e^T between their tallies.

A sample that is given as histograms has no events, and goes through `from_histograms/` in place of steps 2 to 4.
"""
