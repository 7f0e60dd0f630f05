# A tensor network that gives the tiles of many weights, as pympo's `Network` does. Indices are
# numbers, and any number of nodes may share one.

const BLOCK, ROLE = 1, 2
const LARGEST_NODE = 2^28

"A tensor, in whose `entries` the first of its `indices` runs fastest."
struct Node{T}
    entries::Vector{T}
    indices::Vector{Int}
end

"A tile's row and column have the digits `rows` and `columns`, the most significant first."
struct Network{T}
    nodes::Vector{Node{T}}
    sizes::Vector{Int}
    rows::Vector{Int}
    columns::Vector{Int}
    tile::Dims{2}
end

"How far apart neighbours along `index` lie in the node's entries, or 0 if it lacks that index."
function stride_of(node::Node, index, sizes)
    axis = findfirst(==(index), node.indices)
    axis === nothing ? 0 : prod(sizes[node.indices[1:axis-1]])
end

"The offset in the node's entries for each value of `indices`, of which the first runs fastest."
function offsets(node::Node, indices, sizes)
    require(prod(float(sizes[indices])) ≤ LARGEST_NODE, "a network is too large to contract")
    found = [0]
    for index in indices
        found = vec(found .+ stride_of(node, index, sizes) .* (0:sizes[index]-1)')
    end
    found
end

"The product of two nodes, summed over all of their indices but those in `kept`."
function contract_pair(A::Node{T}, B::Node{T}, kept, sizes) where {T}
    summed = setdiff(union(A.indices, B.indices), kept)
    within_a, within_b = offsets(A, summed, sizes), offsets(B, summed, sizes)
    entries = map(offsets(A, kept, sizes), offsets(B, kept, sizes)) do a, b
        total = zero(T)
        for k in eachindex(within_a)
            total += A.entries[1+a+within_a[k]] * B.entries[1+b+within_b[k]]
        end
        total
    end
    Node{T}(entries, kept)
end

"The tile of a block and a role, both from 0. Each step joins the pair that takes the least work."
function tile(network::Network{T}, block, role) where {T}
    sizes, open = network.sizes, [network.rows; network.columns]
    nodes = map(network.nodes) do node
        start = 1 + block * stride_of(node, BLOCK, sizes) + role * stride_of(node, ROLE, sizes)
        others = setdiff(node.indices, [BLOCK, ROLE])
        Node{T}(node.entries[start.+offsets(node, others, sizes)], others)
    end
    while length(nodes) > 1
        pairs = [[a, b] for b in eachindex(nodes) for a in 1:b-1]
        joined = [union(nodes[a].indices, nodes[b].indices) for (a, b) in pairs]
        best = argmin([prod(float(sizes[indices])) for indices in joined])
        A, B = nodes[pairs[best]]
        deleteat!(nodes, pairs[best])
        needed = reduce(vcat, [node.indices for node in nodes]; init = open)
        push!(nodes, contract_pair(A, B, intersect(joined[best], needed), sizes))
    end
    rows = offsets(nodes[1], reverse(network.rows), sizes)[1:network.tile[1]]
    columns = offsets(nodes[1], reverse(network.columns), sizes)[1:network.tile[2]]
    nodes[1].entries[1 .+ rows .+ columns']
end

"The matrix that the tiles from this role on cover, row by row. The last ones may jut out."
function slice(network::Network{T}, block, role, rows, columns) where {T}
    height, width = network.tile
    down, across = cld(rows, height), cld(columns, width)
    require(0 ≤ block < network.sizes[BLOCK] && 0 ≤ role ≤ network.sizes[ROLE] - down * across,
            "block $block and role $role are no part of their network")
    W = Matrix{T}(undef, down * height, across * width)
    for i in 0:down-1, j in 0:across-1
        W[i*height.+(1:height), j*width.+(1:width)] = tile(network, block, role + i * across + j)
    end
    W[1:rows, 1:columns]
end
